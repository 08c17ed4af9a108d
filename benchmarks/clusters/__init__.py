"""How well the rows' clusters match a known class, beside the usual methods."""
