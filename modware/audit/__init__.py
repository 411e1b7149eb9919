"""The audit log: JSON Lines, hash-chained, sealed with the server's key, and rotated."""
