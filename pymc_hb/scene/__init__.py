"""One image and its sources of labels, checked, and reduced to what the models observe."""
