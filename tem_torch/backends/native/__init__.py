"""A small compiler that puts a chain in each vector lane, and a whole run in one loop.

`lower` turns a recorded graph into the few kinds of array in `nodes`, by the `rules`. `plan`
decides which of those are stored, `emit` writes their loops, and `function` and `stepper` run them.
"""
