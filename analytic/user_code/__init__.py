"""Looking at a user's function without calling it: what it reaches, what cannot be seen, and private copies of it.

`instructions` reads the names in its code, `references` finds their values, and `parts` takes any other value apart.
`inspector` follows all that to its end, and `copies` copies along the same lines, by `packing` and `unpacking`.
`libraries` says where both stop.
"""
