"""The simulations of five papers on subsampling, rerun through the public API. See docs/papers.md."""
