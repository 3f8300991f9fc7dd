"""Text formats: delimited tables, ARFF, libsvm and JSON Lines."""
