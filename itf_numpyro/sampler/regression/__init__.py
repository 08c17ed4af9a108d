"""The default model's own steps: numbers that regress on categories, and those categories.

The rest of the sweep sees only their log-likelihoods. Each step does nothing, and compiles to
nothing, where the table lacks the part that it moves.
"""
