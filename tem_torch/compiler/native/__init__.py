"""Turns a recorded graph into machine code, with chains or coordinates in the vector lanes.

`lower` turns the graph into the few kinds of array in `nodes`, by the `rules`. `plan` decides
which of those are stored, `emit` writes their loops, and `function` and `program` run them.
"""
