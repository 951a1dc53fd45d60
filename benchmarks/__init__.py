"""Speed, memory and coverage, each beside its peer in one run. `make benchmark` prints the tables of the docs."""
