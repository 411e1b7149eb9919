"""Ten years of a small fleet, simulated. For a long run: python -m tests.lifetime"""
