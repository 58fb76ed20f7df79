"""The paper's algorithms, a file for each, and this project's two additions to them."""
