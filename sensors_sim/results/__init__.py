"""What came of a run, as figures, a table and a page."""
