"""What only earlier releases need: their pickles, their checkpoints and their readings of files."""
