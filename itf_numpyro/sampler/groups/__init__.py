"""The steps that join rows to their groups.

The groups make a table of their own, among whose numbers are their effects on their rows. Given the
effects the two tables are independent, and each takes the usual steps.
"""
