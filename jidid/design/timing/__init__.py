"""Periods, cohorts and cells: who is exposed when."""
