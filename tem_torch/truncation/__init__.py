"""Regions, the projections on them, and the automatic choice of one."""
