"""Named TCP streams: where their masters connect."""
