"""From each kind of file to a `Table`. `detect.py` tells which kind a file is."""
