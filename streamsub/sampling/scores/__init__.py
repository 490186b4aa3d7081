"""Scores, to which a row's probability is proportional, a file for each."""
