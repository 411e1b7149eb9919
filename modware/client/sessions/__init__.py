"""The servers' side of a client: one session for each server, and the requests on it."""
