"""Fits, and what can be done with them.

`values` holds what a fit is. The summary, plots, storage and values by row are functions of that, and `fit` gathers them
into the methods of the public `Fit`.
"""
