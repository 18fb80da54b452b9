"""The samplers. Each module holds a `Kernel` and its `Scheme`."""
