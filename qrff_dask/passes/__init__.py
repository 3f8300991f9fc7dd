"""Passes over rows or a store, which learners and statistics share."""
