"""Find glitches, lasting jumps and directions among a network's readings. docs/faults.md gives the rules."""

from .evidence import Evidence, Outliers, Shift
from .screen import GlitchScreen, screen_recording

__all__ = ["Evidence", "GlitchScreen", "Outliers", "Shift", "screen_recording"]
