"""The driver of `pm.sample`, the record of what it found, and its diagnostics."""
