"""Rows in groups: the effects that they are under, and those of groups that the fit never saw."""
