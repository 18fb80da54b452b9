"""Native programs as CUDA kernels, with a chain in each thread and the whole loop inside.

`target` has the compiler write code for one thread, `kernel` joins a program and its functions into
PTX, `grid` launches that through the `driver`, and `agreement` compares its first steps with torch.
"""
