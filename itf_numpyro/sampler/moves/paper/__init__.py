"""Moves that only the paper's scheme takes."""
