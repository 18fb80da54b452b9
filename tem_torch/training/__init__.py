"""Langevin steps inside training loops."""
