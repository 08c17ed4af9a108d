"""Transformed numbers over all kept states, given what their rows show."""
