"""What Windows does otherwise: access lists, shared files and the event loop."""
