"""From a formula and batches of columns to rows of a design matrix."""
