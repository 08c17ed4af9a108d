"""The exact slice sampler: one move a file, two sweeps made of them, and the NumPyro kernel."""
