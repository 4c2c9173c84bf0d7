"""What is made from a run: areas, edits, plots, rasters and the report."""
