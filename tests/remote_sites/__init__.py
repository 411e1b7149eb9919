"""Real processes at the two ends of slow, lossy and translated links."""
