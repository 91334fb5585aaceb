"""The jitted loop over the tiles, and a file for each pass that runs in it."""
