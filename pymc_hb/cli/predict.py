"""`pymc-hb predict`."""

from typing import Annotated

import pymc_hb as hb
from pymc_hb.cli.console import plain_warnings
from pymc_hb.cli.options import (
    Evidence,
    Features,
    ImageOptions,
    Images,
    Out,
    Outline,
    Overwrite,
    RunningOptions,
    RunPath,
    command_line,
    flag,
    given,
)
from pymc_hb.cli.runs import Polygons, conclude, run_and_write, run_file
from pymc_hb.errors import InputError
from pymc_hb.products.folder import check_folder
from pymc_hb.products.ownership import RUN


def predict(
    run: RunPath,
    image: Images,
    /,
    *,
    out: Out,
    maps: Annotated[
        str | None,
        flag("Make only these: classes,class_probabilities. By default the run's.", "LIST"),
    ] = None,
    evidence: Evidence = None,
    features: Features = None,
    outline: Outline = None,
    missing_bands: Annotated[
        str | None, flag("As for fit. By default as the run was fitted.", "drop|use")
    ] = None,
    overwrite: Overwrite = False,
    polygons: Polygons = False,
    reading: ImageOptions | None = None,
    running: RunningOptions | None = None,
) -> int:
    """Apply a saved run to another image."""
    if run_file(run).resolve() == (out / RUN).resolve():
        raise InputError(f"{out} holds the run itself, which would be lost. Choose another folder.")
    check_folder(out, overwrite, [*image, evidence, features, outline, *given(reading).values()])
    more: dict = {"evidence": evidence, "missing_bands": missing_bands}
    more |= {"features": features, "outline": outline}
    more["maps"] = None if maps is None else [name.strip() for name in maps.split(",")]
    with plain_warnings() as notes:
        trained, cube = hb.load(run_file(run)), hb.open_image(image, **given(reading))
        result = run_and_write(
            lambda tiles: trained.predict(cube, **more, **given(running), work_dir=tiles),
            lambda result: command_line(
                ["predict", run, *image],
                {"seed": result.settings.get("seed")}
                | given(reading, running)
                | more
                | {"out": out},
            ),
            out,
            overwrite,
            notes,
            polygons,
        )
    return conclude(result, out, notes)
