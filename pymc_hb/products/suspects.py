"""What the report needs to let a reader judge each suspect patch of labels."""

import zlib
from typing import Any

import numpy as np
from rasterio.features import shapes
from scipy import ndimage

from pymc_hb.inference.run import MOST_SUSPECTS, Run
from pymc_hb.products.label_issues import label_issues
from pymc_hb.products.palette import class_colors
from pymc_hb.products.plots.spectra import BandAxis
from pymc_hb.products.text import for_spreadsheet


def outline_path(values: np.ndarray, where: np.ndarray, corner: Any = (0, 0), step: int = 1) -> str:
    """An SVG path around each region of one of the `values`, whose first pixel is at `corner`."""
    rings = (
        ring for shape, _ in shapes(values.astype(np.int32), where) for ring in shape["coordinates"]
    )
    points = ((np.array(ring[:-1]) * step + corner).astype(int) for ring in rings)
    return "".join("M" + " ".join(map(str, ring.ravel())) + "Z" for ring in points)


def _listed(values: np.ndarray) -> list[float | None]:
    return [float(f"{x:.4g}") if np.isfinite(x) else None for x in values.tolist()]


def _spectra(run: Run) -> tuple[dict, dict, dict]:
    """The axis, and the lines of the classes and of the patches, in the bands that those have."""
    found = run.signatures
    if (
        found is None
        or not {"class_mean", "suspect_mean"} <= found.keys()
        or not found.sizes["suspect"]
    ):
        return {"places": [], "breaks": [], "label": ""}, {}, {}
    found = found.isel(band=found["suspect_mean"].notnull().any("suspect").values)
    axis = BandAxis(found)
    low, high = np.nanmin(axis.places), np.nanmax(axis.places)
    places = np.nan_to_num(100 * (axis.places - low) / (high - low or 1)).round(1)
    label = axis.label if axis.ticks else f"{axis.label} from {low:.0f} to {high:.0f}"
    classes, patches = (
        {
            key: _listed(row[axis.order])
            for key, row in zip(found[keys].values.tolist(), found[name].values, strict=True)
        }
        for keys, name in (("class_id", "class_mean"), ("suspect_patch", "suspect_mean"))
    )
    return (
        {"places": places.tolist(), "breaks": axis.breaks.tolist(), "label": label},
        classes,
        patches,
    )


def suspects_of(run: Run) -> dict[str, Any]:
    """Plain values for the page's script."""
    if (issues := label_issues(run)) is None or issues.empty:
        return {"suspects": []}
    (bands, of_class, of_patch), patches = _spectra(run), run.maps["label_patches"].values
    boxes, suspects = ndimage.find_objects(patches + 1), []
    for issue in issues.head(MOST_SUSPECTS).to_dict("records"):
        rows, columns = box = boxes[issue["patch"]]
        own = patches[box] == issue["patch"]
        origin = issue["file"] + (f", feature {issue['feature']}" if issue["feature"] else "")
        suspects.append(
            {name: issue[name] for name in ("patch", "row", "column", "pixels")}
            | {"given": issue["given_class"], "suggested": issue["suggested_class"]}
            | {
                "about": f"Its chance of being wrong is {issue['probability']:.0%}. Pixels:"
                f" {issue['pixels']:,}." + (f" From {origin}." if origin else ""),
                "box": [columns.start, rows.start, columns.stop, rows.stop],
                "outline": outline_path(own, own, (columns.start, rows.start)),
                "spectrum": of_patch.get(issue["patch"]),
            }
        )
    colors = class_colors(run)
    classes = {
        j: {
            "name": name,
            "cell": for_spreadsheet(name),
            "color": colors[j],
            "spectrum": of_class.get(j),
        }
        for j, name in run.class_names.items()
    }
    key = f"pymc-hb-{zlib.crc32(repr((suspects, classes)).encode())}"
    return {"suspects": suspects, "classes": classes, "bands": bands, "key": key}
