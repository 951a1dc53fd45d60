"""What is modelled. `fields` has what all kinds share, and `with_memory` a rule that remembers.

A `queue` is a line of `hop`s, and a `network` has slots. A `slotted_system` is called through `system_calls`. A
`hybrid_system` lists each `event` once, in its `event_table`.
"""
