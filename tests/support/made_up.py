"""Results with made-up values, so that outputs can be tested without sampling."""

import numpy as np
import xarray as xr
from rasterio import CRS, Affine

from pymc_hb.inference.run import Run
from pymc_hb.io.grid import Grid
from pymc_hb.result import Result

UTM = CRS.from_epsg(32633)
NORTH_UP = Affine(30, 0, 400_000, 0, -30, 5_800_000)
SCRIPT = "<script>document.title='run'</script>"
AWKWARD_NAMES = (SCRIPT, "=SUM(A1)", r"$\nonsense{$ & forêt")
LABEL_MAPS = ("labels", "label_error", "label_patches")
CLASS_MAPS = (*LABEL_MAPS, "classes", "class_probabilities", "novelty", "class_id")
COVER_MAPS = ("cover", "cover_low", "cover_high", "material")
MIXING_MAPS = (*COVER_MAPS, "preview", "abundances", "abundance_sd", "residual", "endmember")


def made_up_result(
    ids=(1, 2, 5), names=(), shape=(12, 18), transform=NORTH_UP, without=(), **record
):
    """Classes in upright stripes, with no data in the top left pixel.

    Row 2 holds right labels, and pixel (5, 0) wrongly has the label of the second class.
    """
    rng, ids, grid = np.random.default_rng(0), np.array(ids), ("y", "x")
    stripes = np.broadcast_to(np.arange(shape[1]) * len(ids) // shape[1], shape)
    valid = np.ones(shape, bool)
    valid[0, 0] = False

    def floats(values, *dims):
        values = np.array(values, np.float32)
        values[~valid] = np.nan
        return (*grid, *dims), values

    no_class = 0 if 0 not in ids else min(ids.min(), 0) - 1
    labels, patches, error = np.full(shape, np.nan), np.full(shape, -1), np.full(shape, np.nan)
    labels[2], patches[2], error[2] = ids[stripes[2]], stripes[2], 0.1
    labels[5, 0], patches[5, 0], error[5, 0] = ids[1], len(ids), 0.95
    endmembers = ["grass", r"$\soil{$", "_water"]
    maps = {
        "classes": (grid, np.where(valid, ids[stripes], no_class), {"no_data": no_class}),
        "class_probabilities": floats(
            0.85 * np.eye(len(ids))[stripes] + 0.15 / len(ids), "class_id"
        ),
        "clusters": (grid, np.where(valid, stripes % 4, -1), {"no_data": -1}),
        "labels": (grid, labels),
        "label_patches": (grid, patches),
        "label_error": floats(error),
        "abundances": floats(rng.dirichlet([1, 1, 1], shape), "endmember"),
        "abundance_sd": floats(rng.random((*shape, 3)), "endmember"),
        "residual": floats(rng.random(shape)),
        "novelty": floats(rng.random(shape)),
        **{n: floats(rng.dirichlet([1, 1], shape), "material") for n in COVER_MAPS[:3]},
        "preview": floats(rng.random((*shape, 3)), "rgb"),
    }
    place = Grid(shape, transform, UTM).attach(xr.DataArray(valid, dims=grid)).coords
    coords = {
        "class_id": ids,
        "endmember": endmembers,
        "material": ["roof", "tree"],
        **place.variables,
    }
    maps = xr.Dataset(maps, coords).drop_vars(without)
    trace = ("chain", "draw")
    posterior = xr.Dataset({"noise_variance": (trace, rng.lognormal(0, 0.1, (2, 100)))})
    if has_classes := "classes" in maps:
        shares = rng.dirichlet([1] * 4, (2, 100, len(ids)))
        posterior["interaction"] = (*trace, "class_id", "cluster"), shares
        posterior["class_areas"] = (*trace, "class_id"), rng.integers(60, 80, (2, 100, len(ids)))
    groups = {
        "maps": maps,
        "posterior": posterior,
        "sample_stats": xr.Dataset({"lp": (trace, rng.normal(size=(2, 100)))}),
        "agreement": xr.Dataset(
            {"clusters_same": ("pair", [1]), "clusters_opposed": ("pair", [0])}
        ),
    }
    if "abundances" in maps:
        bands = {"endmember": endmembers, "wavelength": ("band", np.linspace(400, 900, 6))}
        groups["recipe"] = xr.Dataset(
            {"endmembers": (("endmember", "band"), rng.random((3, 6)))}, bands
        )
        spectra = {"band_misfit": ("band", rng.random(6))}
        for name, dim, count in [("cluster", "cluster", 4), ("class", "class_id", len(ids))][
            : 1 + has_classes
        ]:
            spectra |= {
                f"{name}_{x}": ((dim, "band"), rng.random((count, 6))) for x in ("mean", "sd")
            }
        spectra |= (
            {"class_id": ids, "class_pixels": ("class_id", 0 * ids + 9)} if has_classes else {}
        )
        groups["signatures"] = xr.Dataset(spectra, {"wavelength": bands["wavelength"]})
    defaults = {
        "version": "0",
        "settings": {"preset": "paper", "n_clusters": 4, "seed": 7},
        "partial": False,
        "notes": [],
        "given_names": {str(i): name for i, name in zip(ids, names, strict=False)},
        "given_colors": {},
        "by_cluster": [],
        "interaction": "interaction" if has_classes else None,
        "priors": [],
        "held_out_agreement": 0.875 if has_classes else None,
    }
    return Result(Run(**groups, **defaults | record))
