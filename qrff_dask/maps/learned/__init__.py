"""Fitting warps and frequencies to the targets of a sample."""
