"""The regions that chains are kept in, and the projections on them."""
