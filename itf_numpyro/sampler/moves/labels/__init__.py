"""Moves of the rows' labels, and of the labels' order."""
