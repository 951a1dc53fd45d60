"""The exact solvers of a slotted network."""
