"""The steps of a fit, in order. `steps` has them on one screen."""
