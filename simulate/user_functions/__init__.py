"""How the compiled engines run a user's function: called back in Python, or compiled by Numba when that pays off.

A policy is called for every packet or slot, so in Python it takes most of a run's time. Numba can compile it, but
silently computes some things differently: `2 ** -1` is 0, and integers overflow. This package gets Numba's speed while
keeping Python's meaning, so that a seed gives the same deliveries either way. No queueing theory is in here.

- `call` is what the engines of queues and networks invoke. It runs the function in Python or as compiled code.
- `choice` decides when to compile, keeps the code, and compares its answers with Python's.
- `pipeline` has Numba compile the function and its helpers.
- `guard` is a compiler pass. It declines code that may differ from Python, or inserts run-time checks, called traps.
- `known` lists the library functions that may be compiled, and holds the traps.
- `errors` has the warnings and exceptions of all these.
"""
