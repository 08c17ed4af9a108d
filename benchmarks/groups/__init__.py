"""Rows in groups: two real tables, a simulation beside mice and jomo, and the cost of many groups."""
