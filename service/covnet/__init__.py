"""Learn how sensors vary together from a fraction of their readings."""

__version__ = "0.1.0"
