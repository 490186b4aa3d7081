"""In-memory mathematics: Newton, the estimators, covariances, AIC and averaging."""
