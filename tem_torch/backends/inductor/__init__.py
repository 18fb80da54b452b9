"""Steps compiled by torch's Inductor."""
