"""How linked objects vary, and what the seen part of one says about its scores."""
