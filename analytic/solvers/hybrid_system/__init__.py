"""The exact ages of a hybrid system, as numbers and as formulas."""
