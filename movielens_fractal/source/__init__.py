"""From a release name, a file or a table to a `Source`: fetch, read, split."""
