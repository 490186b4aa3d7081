"""Choosing rows: survey, pilot, scores, strata and the draw. `methods` lists the ways to do it."""
