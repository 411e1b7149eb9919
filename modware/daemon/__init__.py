"""What all three services share as processes: signals, systemd, monitoring and settings."""
