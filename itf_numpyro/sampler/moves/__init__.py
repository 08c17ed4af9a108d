"""One move a file. Each is a pure function that leaves the posterior invariant."""
