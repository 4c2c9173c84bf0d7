"""Points to visit: a probability sample that validates the map, and where new labels would help."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy import ndimage

from pymc_hb.errors import InputError, warn_input
from pymc_hb.inference.run import Run
from pymc_hb.io.maps import values_at
from pymc_hb.io.points import DESIGN, OLD_TRUTH
from pymc_hb.io.zones import Zones
from pymc_hb.products.areas import FEW_POINTS
from pymc_hb.products.class_map import ClassMap, class_map, map_of
from pymc_hb.products.design import check_count, count_for, design_columns, stratify
from pymc_hb.products.ground import places


def _table(run: Run, mapped: ClassMap, flat: np.ndarray) -> pd.DataFrame:
    rows, columns = np.divmod(flat, run.maps.sizes["x"])
    ids = values_at(mapped.values, rows, columns)
    table = pd.DataFrame({"row": rows, "col": columns, **places(run.maps, rows, columns)})
    return table.assign(mapped_class=ids, mapped_name=[mapped.names[i] for i in ids])


def validation_points(
    run: Run,
    count: int | None,
    margin: float | None,
    seed: int | None,
    zones: Zones | None,
    of: str,
    blind: bool,
) -> pd.DataFrame:
    mapped = map_of(run, of)
    if count is not None and margin is not None:
        raise InputError("Give either the number of points or a margin, not both.")
    if count is None:
        count = 300 if margin is None else count_for(mapped, margin, zones)
    strata = stratify(mapped, count, zones)
    table = _table(run, mapped, strata.draw(np.random.default_rng(seed)))
    rows, columns = table[["row", "col"]].to_numpy().T
    if zones:
        own = zones.index[rows, columns]
        table["zone"] = np.array([*zones.names, None], object)[own]
        if count < FEW_POINTS * (n_zones := len(set(own) - {len(zones.names)})):
            warn_input(
                f"{count} points are few for {n_zones} zones, whose intervals will be wide."
                f" {FEW_POINTS * n_zones} would give each {FEW_POINTS}."
            )
    table = table.assign(**design_columns(strata, rows, columns))
    table[[OLD_TRUTH, "truth"] if of == "transitions" else ["truth"]] = np.nan
    # The strata would give the mapped class away too.
    return table.drop(columns=["mapped_class", "mapped_name", *DESIGN]) if blind else table


def label_next(run: Run, count: int) -> pd.DataFrame:
    """The places that the class model asks for, and after those, doubtful ones that lie apart."""
    if (mapped := class_map(run)).probabilities is None:
        raise InputError("label_next needs the class_probabilities, which this result lacks.")
    rows, columns = np.array(run.places_to_ask, int).reshape(-1, 2).T
    flat = rows * run.maps.sizes["x"] + columns
    if flat.size:
        flat = flat[np.isnan(values_at(run.maps["labels"], rows, columns))]
    if not isinstance(count, Integral) or not 0 < count <= len(flat):
        flat = pd.unique(np.r_[flat, _doubtful_places(run, count)])
    table = _table(run, mapped, flat[:count])
    chances = values_at(mapped.probabilities, *table[["row", "col"]].to_numpy().T)
    own = chances[range(len(table)), mapped.positions_of(table["mapped_class"].to_numpy())]
    table["doubt"] = (1 - own.astype(float)).round(3)
    return table.assign(**{"class": pd.Series(None, table.index, object)})


def _doubtful_places(run: Run, count: int) -> np.ndarray:
    """Flat positions of doubtful pixels, each far from the others in the image or in its class."""
    maps, step = run.maps, int(np.ceil(np.sqrt(run.maps["classes"].size / 250_000)))
    shares = maps["class_probabilities"][::step, ::step].values
    valid, top = np.isfinite(shares[..., 0]), np.sort(np.nan_to_num(shares), -1)
    doubt = (1 - top[..., -1] + top[..., -2]) * valid
    # A doubtful area teaches more than a doubtful edge, and is easier to label.
    worth = np.sqrt(doubt * ndimage.uniform_filter(doubt, 3).clip(0))
    if "novelty" in maps:
        worth *= 0.5 + np.nan_to_num(maps["novelty"][::step, ::step].values)
    is_open = valid & np.isnan(maps["labels"][::step, ::step].values if "labels" in maps else 0)
    check_count(count, 1, is_open.sum())
    places, worth, beliefs = np.argwhere(is_open), worth[is_open] + 1e-6, np.sqrt(shares[is_open])
    reach, apart, chosen = np.sqrt(len(places) / count), np.ones(len(places)), []
    for _ in range(count):
        chosen.append(best := (worth * apart).argmax())
        far = np.minimum(np.linalg.norm(places - places[best], axis=1) / reach, 1)
        other = np.minimum(np.linalg.norm(beliefs - beliefs[best], axis=1) + 0.4, 1)
        apart = np.minimum(apart, np.sqrt(far) * other)
    return step * places[chosen] @ [maps.sizes["x"], 1]
