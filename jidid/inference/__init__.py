"""Inference from a fit's state alone: aggregates, bands, tests and Anderson-Rubin sets."""
