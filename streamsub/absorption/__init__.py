"""Least squares and Poisson fits with a fixed effect for each of up to millions of levels."""
