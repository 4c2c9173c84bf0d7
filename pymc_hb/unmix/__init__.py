"""The levels below the classes: clusters, abundances and cover."""
