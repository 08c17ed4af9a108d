"""Regressions whose covariates have holes: their bias and coverage, and their time."""
