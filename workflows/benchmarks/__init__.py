"""Benchmarks. Each module is one command, and prints Markdown tables."""
