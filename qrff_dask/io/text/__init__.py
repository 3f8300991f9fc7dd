"""The readers of text formats: delimited tables, ARFF, libsvm and JSON Lines."""
