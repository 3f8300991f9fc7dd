"""The two-sample test of each column on its own."""
