"""The exact solvers of a queue."""
