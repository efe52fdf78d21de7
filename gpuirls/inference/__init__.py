"""Covariances and tests, from a solution and the rows behind it."""
