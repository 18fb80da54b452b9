"""Whether chains have reached equilibrium: what is kept of them, and what it shows."""
