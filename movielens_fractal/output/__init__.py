"""Builds and exports: files that are written in parallel, resumed, and verified."""
