"""A design and its rows to tiles."""
