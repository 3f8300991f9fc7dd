"""Drawing a random map: statistics of the rows, the bandwidth that they give, and frequencies."""
