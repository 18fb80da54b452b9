"""All of `truncation="auto"`: probe the drift, scan for its limits, and fit a region to them."""
