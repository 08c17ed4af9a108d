"""The regression that `fit(analysis=...)` asks for: from its formula to its design and priors."""
