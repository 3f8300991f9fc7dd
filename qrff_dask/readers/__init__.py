"""Files to spans of columns or ready rows, which the tables layer turns into numbers."""
