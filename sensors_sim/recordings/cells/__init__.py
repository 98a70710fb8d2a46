"""What cells and column names mean: numbers, dates, units and missing values. Every stage uses this."""
