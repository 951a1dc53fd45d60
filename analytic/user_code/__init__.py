"""Inspects and copies the functions that a user puts into a model: policies, disciplines, steps and measures.

They are arbitrary Python, and may read globals, keep state or draw random numbers. The solvers, the simulator and the
studies must know when they do, or they would give wrong numbers without a warning. No queueing theory is in here.

- `fingerprint` finds all that a function reaches, hashes it, and says whether it draws random numbers or keeps state.
- `purity` refuses the functions that an exact solver cannot turn into a Markov chain.
- `copying` makes independent copies, so that replications do not learn from each other.
- `references` reads a function's bytecode for the variables that it uses.
- `parts` takes any other value apart.
- `libraries` says where the user's code ends and a library's begins.
"""
