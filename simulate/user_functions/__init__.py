"""How the compiled engines run a user's function: called back in Python, or compiled by Numba where that repays.

- `call` is what an engine invokes. It asks Python or the compiled code, and checks the one against the other.
- `choice` decides when to compile, and keeps the code for the process.
- `pipeline` has Numba compile a function and its helpers, through the `guard`, which inserts the `traps`.
- `last_bit` sees that no difference in the last bit decides anything.
- `entry` and `pointers` are the little that has to be said in machine terms.
- `habits` warns, on either engine, of a function that draws its own random numbers or keeps state.
"""
