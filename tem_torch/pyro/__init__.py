"""Posteriors of Pyro models."""
