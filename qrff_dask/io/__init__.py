"""Files to spans of columns or ready rows, from which the tables layer makes numbers."""
