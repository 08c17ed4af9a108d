"""What every row of a table obeys: bounds, orders, formulas and skip patterns."""
