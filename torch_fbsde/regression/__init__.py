"""Fit coefficients, and the parameters of a basis, to targets."""
