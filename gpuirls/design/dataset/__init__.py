"""The columns that a `Dataset` keeps between fits."""
