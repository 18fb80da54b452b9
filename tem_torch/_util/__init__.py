"""Tools that need nothing else of the library but its errors."""
