"""One network as plain data and rules. Nothing here knows of Redis, HTTP or the time of day."""
