"""Studies of the analyst's questions."""
