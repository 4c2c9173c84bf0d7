"""From the user's image, labels and settings to a problem with nothing left open."""

from typing import Any

from pymc_hb.errors import collected_notes
from pymc_hb.model.labels import TrainingLabels, as_grid, checked_confidence
from pymc_hb.model.presets import Problem
from pymc_hb.model.priors import Priors
from pymc_hb.model.settings import Settings, paper_defaults
from pymc_hb.spectra.cube import Cube
from pymc_hb.spectra.endmembers import choose_endmembers
from pymc_hb.spectra.projection import preview_matrix, project
from pymc_hb.spectra.survey import survey


def prepare(
    image: Any, labels: Any, endmembers: Any, settings: Settings, priors: Priors
) -> Problem:
    with collected_notes() as notes:
        cube = Cube(image)
        if labels is not None:
            as_grid(labels, cube.shape, "labels")
        found = survey(cube)
        training = None if labels is None else TrainingLabels.read(labels, found.valid)
        if training is not None:
            settings = settings.with_defaults(confidence=training.confidence)
            if settings.confidence is not None:
                checked_confidence(settings.confidence, training.labelled)
        spectra = choose_endmembers(endmembers, cube, found, robust=False)
    settings = paper_defaults(settings, training.n_classes if training else 0, len(spectra))
    wavelengths = spectra.coords.get("wavelength")
    preview = preview_matrix(len(cube.bands), None if wavelengths is None else wavelengths.values)
    projected = project(cube, spectra.values, preview)
    return Problem(settings, spectra, projected, training, cube.grid, priors, notes)
