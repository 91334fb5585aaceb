"""Outcomes, treatments and covariates, from names, expressions and formulas."""
