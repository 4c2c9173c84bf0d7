"""Apply a finished run to pixels, whole or in tiles, with no PyMC model."""
