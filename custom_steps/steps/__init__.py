"""Updates of one variable given the rest, and the PyMC step method that runs them in turn."""
