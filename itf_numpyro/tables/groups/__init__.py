"""Rows in groups: which columns are the groups' own, and the small table that the groups make."""
