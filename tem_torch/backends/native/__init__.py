"""Steps compiled by the native compiler, with a whole run in one loop."""
