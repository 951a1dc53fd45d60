"""The chain method for finite queues. Read `solution` first, and then in the order of the work:

1. `shape` splits the queue into what decides the states and the numbers; `chances` keeps p, r and loss as symbols.
2. `station` says how one hop changes, with `lines`, `servers` and `answers`; `contents`, how the whole line does.
3. `structure` has `spaces` list all contents, within `limits`. `shortcuts` keeps a long buffer's list short.
4. `patterns` and `blocks` turn each change of content into transitions between phases.
5. `markovian` and `periodic` put in the numbers, and solve.
"""
