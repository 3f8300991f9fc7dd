"""Files to row blocks, and table columns to numbers."""
