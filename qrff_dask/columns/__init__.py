"""Table columns to numbers: their kinds, statistics and schema, from files and frames alike."""
