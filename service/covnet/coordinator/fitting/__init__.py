"""Updating the fitted models, in child processes and away from the path to a new plan."""
