"""Choosing rows: survey, pilot, scores, strata and the draw."""
