"""What the reader tells the user: refusals, notes and warnings, and the phrases that they share."""

from collections.abc import Iterable
from typing import SupportsInt

MONTH = 2_629_746  # the calendar's average, in seconds
_SPANS = (("year", 12 * MONTH), ("month", MONTH), ("day", 86400), ("hour", 3600), ("minute", 60))


class RecordingError(ValueError):
    """A file cannot be read as a recording. The message is one line, with the cause and the fix."""


class Remarks:
    """The sentences that end up in a recording's `notes` and `warnings`, in order and each said once."""

    def __init__(self) -> None:
        self.notes: dict[str, None] = {}
        self.warnings: dict[str, None] = {}

    def note(self, sentence: str) -> None:
        self.notes[sentence] = None

    def warn(self, sentence: str) -> None:
        self.warnings[sentence] = None


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def listed(items: Iterable[str], most: int = 6) -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def quoted(text: str) -> str:
    """Text from a file, short and with nothing in it that a terminal would act on."""
    return repr(text if len(text) <= 48 else text[:45] + "...")


def duration(seconds: float) -> str:
    for unit, size in _SPANS:
        if seconds >= size and seconds % size == 0:
            return counted(int(seconds // size), unit)
    return f"{seconds:g} s"
