"""Check which maps the user asks for, and open another image to make them of."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from pymc_hb.errors import InputError
from pymc_hb.inference.run import Run
from pymc_hb.io.arguments import opened_image, opened_layers
from pymc_hb.io.objects import files_behind
from pymc_hb.io.study_area import outlined, read_outline
from pymc_hb.runs.predictor import Predictor
from pymc_hb.scene.own_features import covered_sample, feature_cube, has_data
from pymc_hb.scene.scene import Unread
from pymc_hb.scene.sources import classifier_in, own_map_cube
from pymc_hb.settings import Settings

_OF_LABELS = ("labels", "label_patches", "label_error", "confidence")
_OF_OLD_MAP = ("old_map", "old_classes", "change_probability")


def checked_names(maps: Collection[str] | None, run: Run) -> list[str]:
    """The maps that were asked for, by default all that the run can make of another image."""
    on_grid = (str(name) for name, values in run.maps.items() if values.dims[:2] == ("y", "x"))
    known = [name for name in on_grid if name not in _OF_LABELS + _OF_OLD_MAP]
    names = known if maps is None else [maps] if isinstance(maps, str) else [*dict.fromkeys(maps)]
    if (unknown := [name for name in names if name not in known]) or not names:
        raise InputError(f"maps must name some of {', '.join(known)}, got {unknown}.")
    return names


def read_other_image(
    run: Run,
    predictor: Predictor,
    image: Any,
    evidence: Any,
    missing_bands: str | None,
    features: Any,
    outline: Any,
) -> tuple[Unread, list[str]]:
    """The image on the run's bands, with the user's map of it, and the files of both."""
    takes_map = bool(predictor.classes and predictor.classes.takes_map)
    is_map = evidence is not None and classifier_in(evidence) is None
    if takes_map and not is_map:
        raise InputError(
            "This run was fitted with a map of probabilities as evidence. Pass the same program's"
            " map of the new image: predict(image, evidence=probabilities), or --evidence FILE."
        )
    if evidence is not None and not (takes_map if is_map else predictor.own_classifier):
        raise InputError("This run was not fitted with such evidence, so it has no weight for it.")
    way = Settings.checked(missing_bands=missing_bands).missing_bands
    settings = replace(predictor.settings, missing_bands=way or predictor.settings.missing_bands)
    if (rule := predictor.basis.features) and features is None:
        raise InputError(
            f"This run was fitted with {len(rule.centre)} features of your own. Pass those of"
            " the new image: predict(image, features=...), or --features FILE."
        )
    if features is not None and not rule:
        raise InputError("This run was fitted without features, so it has no weight for them.")
    image = opened_image(image)
    image = image if outline is None else outlined(image, read_outline(outline, image))
    unread = Unread(predictor.basis.on_bands(image, settings))
    if rule:
        unread.features = rule.check(feature_cube(features, image))
        covered_sample(unread.features, has_data(unread.cube))
    predictor.basis.check_alike(unread.cube)
    if takes_map and predictor.class_ids is not None:
        layers, ids = opened_layers(evidence, image), predictor.class_ids
        unread.own_map = own_map_cube(layers, unread.cube, ids, run.class_names)
    return unread, files_behind(image, evidence, features, outline)
