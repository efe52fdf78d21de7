"""Formulas: their terms, the expressions in them, and how each factor becomes columns."""
