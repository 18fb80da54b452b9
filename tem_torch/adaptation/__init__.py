"""What a run learns before it samples: the step size, the preconditioner and the region."""
