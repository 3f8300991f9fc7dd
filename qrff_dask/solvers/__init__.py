"""Fitting a linear head to codes, by SGD and L-BFGS or by ridge."""
