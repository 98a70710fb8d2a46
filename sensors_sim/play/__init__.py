"""Playing a simulated world against a running service."""
