"""Questions that are put to a fit, one to a module."""
