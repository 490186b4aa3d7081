"""A result as one HTML page, and as plots. Only `figures` needs matplotlib."""
