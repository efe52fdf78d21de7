"""A sweep over every device and rank, and what is built directly on one: medians, moments and checkpoints."""
