"""Solvers. They see merged sums only, and do not know where the rows are."""
