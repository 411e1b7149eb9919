"""Remembers the requests that a server has allowed, and proposes rules that allow just those."""
