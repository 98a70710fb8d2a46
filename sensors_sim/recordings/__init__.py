"""Read recordings of real sensors, as people, loggers and spreadsheets save them."""

from ._arguments import add_arguments, read_from_arguments, read_recording
from ._messages import RecordingError
from ._recording import Recording

__all__ = ["Recording", "RecordingError", "add_arguments", "read_from_arguments", "read_recording"]
