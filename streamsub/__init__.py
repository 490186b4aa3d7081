"""Regression on Parquet and Zarr data larger than memory."""
