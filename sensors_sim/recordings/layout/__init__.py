"""The last stage: from a wide or long table to an array of rounds × sensors."""
