"""From a cube of spectra to the few numbers a pixel that the model observes."""
