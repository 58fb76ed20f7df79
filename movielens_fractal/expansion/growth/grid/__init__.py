"""The paper's way to grow: a grid of blocks, each a shuffled copy of a part of the source."""
