"""Native programs as CUDA kernels, with a chain in each thread and the whole loop inside.

`target` has the compiler write code for one thread, `kernel` joins a program and its functions into
PTX, and `grid` launches that through the `driver`.
"""
