"""The work that the TFDS builder delegates: naming, writing and reading a build."""
