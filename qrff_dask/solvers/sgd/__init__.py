"""Stochastic gradient descent: its estimators, solver and preconditioner."""
