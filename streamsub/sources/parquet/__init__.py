"""Parquet files and directories."""
