"""Chains run from the host: on cores and devices, in buffers that grow."""
