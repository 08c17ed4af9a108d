"""Moves of the concentrations, from which the weights are drawn."""
