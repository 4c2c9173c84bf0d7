"""Starting values, choosing settings, sampling with running summaries, and tiles."""
