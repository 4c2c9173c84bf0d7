"""What only runs of formats 1 and 2, and retired settings, need. Never retune it."""
