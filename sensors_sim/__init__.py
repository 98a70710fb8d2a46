"""Simulated sensor networks that talk to a covnet service as real nodes do."""
