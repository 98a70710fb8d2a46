"""The simulator's own error."""

__all__ = ["SimulationError"]


class SimulationError(Exception):
    """A run cannot start or go on. The message is one line, with the cause and the fix."""
