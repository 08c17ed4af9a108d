"""The sampler as a NumPyro `MCMCKernel`, and the reading of a NumPyro model."""
