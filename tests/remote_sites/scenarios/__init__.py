"""`make links` runs all of these. CI runs those that test_side_by_side.py names.

What a scenario prints is a measurement for the reader, and no part of its verdict.
"""
