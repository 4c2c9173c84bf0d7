"""A fit, a refit and a prediction from end to end, whole or in tiles, and a run's file."""
