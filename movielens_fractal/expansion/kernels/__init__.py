"""Compiled loops that answer questions about a split. `streams/graph` has their twins."""
