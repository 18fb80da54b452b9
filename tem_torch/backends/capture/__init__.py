"""The user's function as a graph of torch operations."""
