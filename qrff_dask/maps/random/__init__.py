"""Drawing a random map: its kernel, its bandwidth and its frequencies."""
