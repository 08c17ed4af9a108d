"""Each scheme as the list of its moves, and what both drivers do around a sweep."""
