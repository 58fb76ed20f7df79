"""The interface through which all rows are made, and what is built on that interface alone."""
