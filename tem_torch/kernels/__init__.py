"""The schemes, one a file, and what they share."""
