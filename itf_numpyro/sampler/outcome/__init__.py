"""The moves of a chain whose holes are covariates of an outcome.

The target is the table's posterior times the outcome's likelihood. Each move of the holes is
reversible under the first, and is then accepted row by row on the second. Every other move takes
the holes as seen.
"""
