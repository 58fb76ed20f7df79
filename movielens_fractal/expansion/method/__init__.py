"""The paper's algorithms, a file for each, and the rules of the other ways to grow."""
