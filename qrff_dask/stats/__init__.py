"""Gram matrices, two-sample tests and kernel diagnostics."""
