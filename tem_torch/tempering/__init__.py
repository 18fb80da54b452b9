"""Parallel tempering: a ladder of laws from a wide reference down to the target."""
