"""The Result, and what can be made of it: diagnostics, files, plots and a report."""
