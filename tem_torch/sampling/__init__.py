"""`sample` and `estimate`, from their arguments to their results."""
