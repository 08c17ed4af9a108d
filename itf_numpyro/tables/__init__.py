"""DataFrames to arrays and back, and the choice of kernels."""
