"""Bridges to torch.distributions, training loops, Pyro and ArviZ."""
