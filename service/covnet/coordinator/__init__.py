"""Rounds to batches to an estimate to a plan: a state machine, and the loops that feed it."""
