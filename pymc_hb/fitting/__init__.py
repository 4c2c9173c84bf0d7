"""From inputs to a problem, and from a problem to a run."""
