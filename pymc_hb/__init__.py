"""Hierarchical Bayesian unmixing, clustering and robust classification of spectral images."""
