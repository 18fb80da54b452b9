"""The one loop that takes steps, in one process or many."""
