"""Running as a Windows service."""
