"""What a numerical scheme is, and how one is bound to settings and to a batch of chains."""
