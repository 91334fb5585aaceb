"""Columns to periods, cohorts, cells, covariates and the sample's account."""
