"""What a fit says on the scale of the mean: average marginal effects, and the predicted mean along one variable."""
