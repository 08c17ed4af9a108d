"""Queries on kept states."""
