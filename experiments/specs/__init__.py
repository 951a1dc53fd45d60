"""Models and functions from text. A spec is written like Python, but is parsed and never evaluated.

- `syntax`: the parser, and the one walker that turns its output into an expression tree.
- `expressions`: numbers, lists and distributions, which may depend on variables.
- `fields`: the fields of a queue, a hop or a network, with the policies and the files that they name.
- `templates`: a whole model, from a spec, a TOML file or a user's function.
- `penalties`: functions of the age, and the objectives of `optimize`.
"""
