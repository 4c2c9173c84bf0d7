"""The three stages, their priors and the presets: PyMC declarations only."""
