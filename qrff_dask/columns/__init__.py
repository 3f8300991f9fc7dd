"""Turns the columns of files and frames into typed columns, under a schema.

`inference.read_inputs` shows the steps in order. It selects the columns (`selection`), summarizes
each of them in one pass (`scan`), lets each column's kind fit itself to that summary (`kinds`), and
returns the `Schema` with a parser for the parts of the input (`parts`).
"""
