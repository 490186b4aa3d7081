"""Choosing among sub-models: candidates, their AICs, and their average."""
