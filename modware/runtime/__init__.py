"""Helpers that every layer with I/O uses: events, logs, tasks and atomic files."""
