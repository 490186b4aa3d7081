"""The function that is minimised: exact moments of the data, the weighted sample, and the two combined."""
