"""GLMs whose predictor is  eta = X beta + (the largest factor's effect) + (the shared factors' effects) + offset.

The largest factor's block of the Gram is diagonal, so it is eliminated exactly, by taking each group's mean out of the
rows. With D for the shared factors' indicators, W for the weights and M for that demeaning, what is left is

    S = D'W M D

which is solved by conjugate gradients and never formed. `newton` takes steps, each of which `projection` solves for.
"""
