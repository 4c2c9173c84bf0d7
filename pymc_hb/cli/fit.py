"""`pymc-hb fit`, and the reading of its flags. A prior's text is parsed, never run."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

import pymc_hb as hb
from pymc_hb.cli.options import (
    EndmemberOptions,
    Evidence,
    Features,
    ImageOptions,
    Images,
    LabelFileOptions,
    ModelOptions,
    OldMapOptions,
    Out,
    Outline,
    Overwrite,
    RunningOptions,
    SamplingOptions,
    command_line,
    flag,
    given,
)
from pymc_hb.cli.runs import Polygons, conclude, plain_warnings, run_and_write
from pymc_hb.errors import InputError
from pymc_hb.products.folder import check_folder

if TYPE_CHECKING:
    import xarray as xr


import ast
from collections.abc import Iterable

_PRIOR_HELP = 'Swap a prior: "patch_error_rate=Beta(1, 3)". May be repeated.'
Prior = Annotated[list[str] | None, flag(_PRIOR_HELP, "NAME=PRIOR")]
Labels = Annotated[
    list[str] | None, flag("A raster, polygons, points or a CSV. May be repeated.", "FILE")
]


def fit(
    image: Images,
    /,
    *,
    out: Out,
    labels: Labels = None,
    confidence_field: Annotated[
        str | None, flag("The attribute with how likely each label is right.", "NAME")
    ] = None,
    evidence: Evidence = None,
    features: Features = None,
    outline: Outline = None,
    prior: Prior = None,
    overwrite: Overwrite = False,
    polygons: Polygons = False,
    reading: ImageOptions | None = None,
    label_file: LabelFileOptions | None = None,
    old: OldMapOptions | None = None,
    spectra: EndmemberOptions | None = None,
    model: ModelOptions | None = None,
    sampling: SamplingOptions | None = None,
    running: RunningOptions | None = None,
) -> int:
    """Fit an image, and write its maps and a report.

    Without labels or an old map, the image is only unmixed and clustered.
    """
    inputs: dict[str, Any] = {"labels": tuple(labels or ()), "evidence": evidence}
    inputs |= {"confidence_field": confidence_field, "features": features, "outline": outline}
    inputs |= given(reading, label_file, old, spectra)
    if tiles := inputs.get("old_map"):
        inputs["old_map"] = tuple(tiles) if len(tiles) > 1 else tiles[0]
    keywords = given(model, sampling, running)
    flags = inputs | {"prior": tuple(prior or ())} | keywords
    _check_companions(flags)
    check_folder(out, overwrite, [*image, *(labels or ()), *(tiles or ()), *flags.values()])
    with plain_warnings() as notes:
        cube = hb.open_image(image, **given(reading))
        training = read_labels(inputs, cube)
        keywords |= read_values(flags, cube)
        library = _library_to_match(inputs.get("match"), cube)

        def command(result: "hb.Result") -> str:
            # A map of confidence is repeated by the flag that named its file.
            plain = {k: v for k, v in result.settings.items() if not hasattr(v, "dims")}
            plain.pop("memory_limit", None)  # Its flag has it as the user wrote it.
            return command_line(["fit", *image], flags | plain | {"out": out})

        def run(work_dir: Any) -> "hb.Result":
            result = hb.fit(cube, training, **keywords, work_dir=work_dir)
            return result if library is None else result.named_by(library)

        result = run_and_write(run, command, out, overwrite, notes, polygons)
    return conclude(result, out, notes)


def _check_companions(flags: dict[str, Any]) -> None:
    """Refuse flags that would have no effect."""
    spectra = flags.get("endmembers")
    missing = {}
    if not flags["labels"]:
        missing["--labels"] = ["label_field", "name_field", "label_variable", "confidence_field"]
        missing["--labels"] += ["zero_is_class", "evidence", "features"]
    if "old_map" not in flags:
        missing["--old-map"] = ["old_map_field", "legend", "old_image"]
    if spectra is None or _number(spectra) is not None:
        missing["--endmembers FILE"] = ["select_endmembers", "endmember_variable", "materials"]
    for needed, names in missing.items():
        for name in names:
            if flags.get(name) is not None:
                raise InputError(f"--{name.replace('_', '-')} needs {needed}.")
    if flags["confidence_field"] is not None and "confidence" in flags:
        raise InputError("Give either --confidence or --confidence-field, not both.")


def _library_to_match(path: str | None, image: "xr.DataArray") -> Any:
    """Read before the fit, so that a bad file does not cost it."""
    from pymc_hb.io.libraries import read_library

    return None if path is None else read_library(path, image)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def read_labels(inputs: dict[str, Any], image: "xr.DataArray") -> "xr.DataArray | None":
    """With a ``usual_field``, that is tried first."""
    if not inputs["labels"]:
        return None
    if usual := inputs.get("usual_field"):
        with suppress(InputError):
            return read_labels(inputs | {"label_field": usual, "usual_field": None}, image)
    return hb.open_labels(
        list(inputs["labels"]),
        image,
        field=inputs.get("label_field"),
        name_field=inputs.get("name_field"),
        variable=inputs.get("label_variable"),
        confidence_field=inputs.get("confidence_field"),
        zero_is_class=bool(inputs.get("zero_is_class")),
    )


def read_values(flags: dict[str, Any], image: "xr.DataArray") -> dict[str, Any]:
    """The keywords of `fit` whose flags hold a file's name, a list or a formula."""
    from pymc_hb.io import open_map
    from pymc_hb.io.libraries import read_library
    from pymc_hb.scene.mixing_spectra import names_pure_areas

    as_they_are = ("materials", "evidence", "old_map", "legend", "old_image", "features", "outline")
    values: dict[str, Any] = {name: flags[name] for name in as_they_are if flags.get(name)}
    if field := flags.get("old_map_field"):
        values["old_map"] = hb.open_labels(flags["old_map"], image, field=field)
    if (text := flags.get("confidence")) is not None:
        number = _number(text)
        try:
            values["confidence"] = open_map(text, image) if number is None else number
        except InputError as error:
            raise InputError(f"--confidence takes a number or a raster: {error}") from error
    if (text := flags.get("endmembers")) is not None:
        if names_pure_areas(text):
            values["endmembers"] = text
        elif (number := _number(text)) is None:
            select, variable = flags.get("select_endmembers"), flags.get("endmember_variable")
            values["endmembers"] = read_library(text, image, select, variable)
        elif number.is_integer():
            values["endmembers"] = int(number)
        else:
            raise InputError(f"--endmembers takes a file or a whole number, got {text}.")
    if (text := flags.get("class_proportions")) is not None:
        values["class_proportions"] = [_number(item) for item in text.split(",")]
        if None in values["class_proportions"]:
            raise InputError(f"--class-proportions takes numbers and commas, got {text!r}.")
    if (text := flags.get("maps")) is not None:
        values["maps"] = [name.strip() for name in text.split(",")]
    if flags.get("prior"):
        values["priors"] = parse_priors(flags["prior"])
    return values


_FORM = "--prior takes NAME=Distribution(numbers), such as cluster_variances=LogNormal(-5, 1)"


def parse_priors(texts: Iterable[str]) -> dict[str, Any]:
    priors = {}
    for text in texts:
        name, _, expression = (part.strip() for part in text.partition("="))
        if name in priors:
            raise InputError(f"--prior is given twice for {name}.")
        priors[name] = _distribution(expression, text)
    return priors


def _distribution(expression: str, text: str) -> Any:
    import numpy as np
    import pymc as pm

    try:
        call = ast.parse(expression.removeprefix("pm."), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        arguments = [np.asarray(ast.literal_eval(node), float) for node in call.args]
        words = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
        keywords = {name: np.asarray(value, float) for name, value in words.items()}
    except (SyntaxError, ValueError, TypeError) as error:
        raise InputError(f"{_FORM}; got {text!r}.") from error
    family = getattr(pm.distributions, call.func.id, None)
    if not (isinstance(family, type) and issubclass(family, pm.Continuous | pm.Discrete)):
        raise InputError(
            f"--prior: PyMC has no continuous or discrete distribution {call.func.id!r}."
        )
    try:
        return family.dist(*arguments, **keywords)  # type: ignore[attr-defined]
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise InputError(f"--prior {text!r}: {error}") from error
