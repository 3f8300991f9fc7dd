"""Finds and opens files and frames, and offers each as spans of rows that a task can load."""
