"""Runs any kernel: the loop, compilation, warm-up and the checks on a run."""
