"""What a run keeps of its inputs, so that it can be fitted again after it was loaded."""

import os
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor.random.op import RandomVariable

from custom_steps.toolkit import NumpyFunction, is_random
from pymc_hb.errors import InputError, collected_notes, warn_input
from pymc_hb.inference.pooling import GRID
from pymc_hb.inference.run import Run
from pymc_hb.io.files import is_path
from pymc_hb.io.images import open_image
from pymc_hb.io.labels.origins import Origins
from pymc_hb.scene.inputs import Inputs, read_inputs
from pymc_hb.scene.labels import TrainingLabels
from pymc_hb.settings import Settings
from pymc_hb.spec import VALUE_OR_PRIOR

LARGEST_HASHED = 2**26


def _image_digest(inputs: Inputs) -> int:
    return zlib.crc32(np.ascontiguousarray(inputs.sample), zlib.crc32(np.packbits(inputs.valid)))


def _file_digest(path: str) -> int | None:
    """None if it is gone, or is a folder. A shapefile's classes are in its .dbf."""
    file = Path(path)
    parts = [file, *([file.with_suffix(".dbf")] if file.suffix == ".shp" else [])]
    try:
        sizes = {part: part.stat().st_size for part in parts}
        return sum(
            zlib.crc32(x.read_bytes()) if n < LARGEST_HASHED else n for x, n in sizes.items()
        )
    except OSError:
        return None


def _described_prior(prior: Any) -> list | None:
    """One of PyMC's own distributions with constant parameters, as its name and those."""
    op: Any = getattr(getattr(prior, "owner", None), "op", None)
    for name in pm.distributions.__all__ if op is not None else ():
        if getattr(getattr(pm, name, None), "rv_type", None) is type(op):
            # One that is built from other distributions has no plain list of parameters.
            is_plain = isinstance(op, RandomVariable) or getattr(op, "extended_signature", None)
            if name in ("Truncated", "Censored", "Mixture") or not is_plain:
                return None
            if any(map(is_random, parameters := op.dist_params(prior.owner))):
                return None
            return [name, [NumpyFunction(x)().tolist() for x in parameters]]
    return None


def _label_record(labels: TrainingLabels) -> xr.Dataset:
    """For each labelled pixel in row order, what the maps do not say of it."""
    at, found = labels.labelled, dict[str, tuple]()
    if labels.polygons is not None:
        found["is_polygon"] = "pixel", (labels.polygons[at] >= 0).astype(np.int8)
    if labels.checked is not None:
        found["checked"] = "pixel", labels.checked[at].astype(np.int8)
    if origins := labels.origins:
        found["owner"] = "pixel", origins.owner[at].astype(np.int32)
        found["part_class"] = "part", origins.classes
        found["parts"] = "byte", np.frombuffer("\n".join(origins.parts).encode(), np.uint8)
    return xr.Dataset(found)


def remembered(run: Run, inputs: Inputs) -> Run:
    labels, old, library = inputs.unread.labels, inputs.unread.old_map, inputs.library
    sources = inputs.origins | {
        "digest": _image_digest(inputs),
        "label_files": {path: _file_digest(path) for path in inputs.origins["label_files"]},
        "priors": {name: _described_prior(x) for name, x in inputs.spec.priors.items()},
    }
    if old and labels:
        classes = [labels.ids[row].tolist() for row in old.allowed]
        sources["old_map"] = {"codes": old.codes.tolist(), "classes": classes, "cell": old.cell}
    recipe = run.recipe
    if library:
        sources["materials"] = [library.names[owner] for owner in library.owners]
        recipe = recipe.assign(library=(("spectrum", "band"), library.spectra))
    record = _label_record(labels) if labels and labels.labelled.any() else None
    return replace(run, sources=sources, recipe=recipe, label_record=record)


def origins_of(run: Run) -> Origins | None:
    if run.label_record is None or "parts" not in run.label_record:
        return None
    record, at = run.label_record, run.maps["label_patches"].values >= 0
    owner = np.full(at.shape, -1, np.int32)
    owner[at] = record["owner"].values
    parts = record["parts"].values.tobytes().decode().split("\n")
    return Origins(parts, record["part_class"].values, owner)


def labels_of(run: Run) -> xr.DataArray:
    """The run's training labels, as `open_labels` gave them."""
    patches, record = run.maps["label_patches"].values, run.label_record or xr.Dataset()
    layers = {name: run.maps[name].values for name in ["confidence"] if name in run.maps}
    for name in {"is_polygon", "checked"} & set(record):
        layers[str(name)] = np.zeros(patches.shape, bool)
        layers[str(name)][patches >= 0] = record[name].values
    if "is_polygon" in layers:
        layers["patch"] = np.where(layers.pop("is_polygon"), patches, -1)
    labels = run.maps["labels"].compute().assign_coords({n: (GRID, x) for n, x in layers.items()})
    labels = labels.assign_coords(zero_is_class=True).assign_attrs(
        class_names={int(j): name for j, name in run.given_names.items()},
        class_colors={int(j): color for j, color in run.given_colors.items()},
    )
    shapes = {} if run.label_shapes is None else run.label_shapes["feature"].to_series().to_dict()
    files = list((run.sources or {}).get("label_files", ()))
    labels.encoding = {"shapes": shapes, "origins": origins_of(run), "sources": files}
    return labels


def _again(name: str, known: Any, given: Any, is_image: bool = False) -> Any:
    """The input `name`: what is `given`, or else the file that the run remembers."""
    if known is None:
        if given is not None:
            raise InputError(f"This run was fitted without {name}. Call fit to add it.")
        return None
    options = known.get("options", {})
    if given is not None:
        is_file = all(is_path(x) for x in (given if isinstance(given, list) else [given]))
        return open_image(given, **options) if is_image and is_file else given
    advice = f"Give it as {name}= (--{name.replace('_', '-')})."
    if not known.get("source"):
        raise InputError(
            f"This run's {name} was an object in memory, which a saved run does not hold. {advice}"
        )
    files = (x for x in known["source"] if os.path.isabs(x) and not x.startswith("/vsi"))
    if gone := [path for path in files if not os.path.exists(path)]:
        raise InputError(f"The run's {name} is no longer at {gone[0]}. {advice}")
    return open_image(known["source"], **options) if is_image else known["source"][0]


def _priors(
    run: Run, given: Mapping[str, Any] | None, changes: Mapping[str, Any]
) -> dict[str, Any]:
    replaced = {*(given or ()), *changes}
    known = {n: x for n, x in (run.sources or {})["priors"].items() if n not in replaced}
    if lost := [name for name, described in known.items() if described is None]:
        raise InputError(
            f"A saved run cannot hold its prior of {' and '.join(lost)}. Give it again in priors,"
            " or give None for the default."
        )
    return {
        name: getattr(pm, family).rv_op(*(np.asarray(x) for x in parameters))
        for name, (family, parameters) in known.items()
    }


def warn_of_changed_labels(run: Run) -> None:
    for path, digest in (run.sources or {}).get("label_files", {}).items():
        if _file_digest(path) not in (None, digest):
            warn_input(
                f"{Path(path).name} has changed since this run. The labels are those that the run"
                " had. To use the file as it is now, give it as labels (--labels)."
            )


def reopened(
    run: Run, moved: Mapping[str, Any], labels: Any, priors: Any, changes: Mapping[str, Any]
) -> Inputs:
    """The run's inputs with a refit's changes. `moved` holds those that the user gives again."""
    if (sources := run.sources) is None or run.prediction:
        cause = (
            "was predicted from another run, which is the one to refit"
            if run.prediction
            else "does not remember its inputs: it was saved before format 4, or its model was"
            " declared or changed by hand"
        )
        raise InputError(
            f"This run {cause}. A refit of it needs the image and the labels again:"
            " fit(image, labels, **result.settings), or the command in its report."
        )
    inputs = {n: _again(n, sources.get(n), x, n.endswith("image")) for n, x in moved.items()}
    if old := sources.get("old_map"):
        codes = run.maps["old_map"].compute()
        inputs["old_map"] = codes.where(codes != codes.attrs["no_data"]).drop_attrs()
        inputs["old_map"].encoding["cell"] = old["cell"]
        inputs["legend"] = dict(zip(old["codes"], old["classes"], strict=True))
    spectra = sources["endmembers"]
    inputs["endmembers"] = run.endmembers if spectra == "given" else spectra
    if "materials" in sources:
        inputs |= {"endmembers": run.recipe["library"].values, "materials": sources["materials"]}
    if sources.get("outline"):
        inputs["outline"] = np.isfinite(run.maps["preview"].values[..., 0])
    names = Settings.about().keys() - {*VALUE_OR_PRIOR}.intersection(run.priors)
    fixed = {name: value for name, value in run.settings.items() if name in names}
    given = labels_of(run) if "labels" in run.maps else None
    found = read_inputs(labels=given, priors=_priors(run, priors, changes), **inputs, **fixed)
    if _image_digest(found) != sources["digest"]:
        raise InputError(
            "The image has changed since this run, or was altered after it was opened. A refit"
            " needs the same values, as image= (--image). For another image, call fit or predict."
        )
    if found.unread.labels:
        found.unread.labels.names = {int(j): x for j, x in run.given_names.items()}
        found.unread.labels.colors = {int(j): x for j, x in run.given_colors.items()}
    with collected_notes() as notes:
        found = found.changed(labels, priors, changes)
    return replace(found, notes=found.notes + notes)
