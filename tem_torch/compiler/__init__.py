"""A compiler for functions of a batch of independent rows, which its names call chains.

`capture` records a function, and `native` turns the record into machine code through `jit`.
`random` is its generator of normals. Nothing here knows of drifts, schemes or runs.
"""
