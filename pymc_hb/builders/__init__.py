"""A problem, and one builder for each PyMC model of it."""
