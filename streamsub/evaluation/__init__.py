"""Judging a model on data in one read: scores, actual against expected, and marginal effects."""
