"""What the KeyServer knows and how it changes, whether or not `serve` is running."""
