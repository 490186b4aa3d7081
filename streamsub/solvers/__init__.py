"""Minimisers of an objective in memory, a file for each. A penalty names the one that it needs."""
