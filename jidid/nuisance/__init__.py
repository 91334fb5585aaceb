"""Models for the nuisances: GLM families, their solver, and learners."""
