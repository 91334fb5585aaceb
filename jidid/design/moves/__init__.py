"""Instruments that are doses or that move again, cut into episodes of the paper's own design."""
