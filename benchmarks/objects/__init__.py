"""Studies of linked objects."""
