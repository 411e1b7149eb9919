"""Named TCP streams: the server dials only what its own configuration names."""
