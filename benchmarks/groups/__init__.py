"""Rows in groups: two real tables, a simulation beside mice and jomo, and their cost."""
