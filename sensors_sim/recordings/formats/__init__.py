"""The first stage: from the bytes of any format to a table of cells with named columns."""
