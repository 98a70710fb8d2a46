"""Which columns tell when a row was taken, and how their values divide into rounds."""
