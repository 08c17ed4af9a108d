"""Prediction, dependence, clusters and diagnostics, as functions of a run's results."""
