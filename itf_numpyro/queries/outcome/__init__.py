"""Rows whose holes are covariates of an outcome, and that outcome's own law."""
