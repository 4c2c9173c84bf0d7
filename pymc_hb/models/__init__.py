"""PyMC declarations: the stages, their priors, and the paper's model."""
