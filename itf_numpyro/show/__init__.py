"""Plots, the report, and how a posterior prints."""
