"""The real commands and services, on a hand-driven clock and a network in memory.

Tests use `fleet.Fleet`. No socket is opened and nothing sleeps, so the same calls and the same
seed give the same result.
"""
