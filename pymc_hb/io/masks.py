"""The pixels that a mask leaves out, whether it is a raster, polygons or an array."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from rasterio.features import rasterize

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.files import Address, is_path, listing, reading
from pymc_hb.io.grid import Grid
from pymc_hb.io.layers import holds_shapes
from pymc_hb.io.maps import ONE_ARRAY, read_aligned
from pymc_hb.io.objects import on_grid_of
from pymc_hb.io.quality import coding_of, is_coded, mask_bands, masked_by, one_layer
from pymc_hb.io.rasters import open_cube
from pymc_hb.io.rasters.raster import Selection
from pymc_hb.io.shapes import read_shapes

_OPTION = "mask (--mask)"
_RULE = "mask_values (--mask-values)"
_CLEAR = re.compile(
    r"(?i)(?<![a-z])(data[ _-]?mask|valid(ity|mask|data)?|clear|usable|good|keep|footprint"
    r"|cloud[ _-]?free)(?![a-z])"
)
_NOT = re.compile(r"(?i)(?<![a-z])(no|not|non)(?![a-z])")
_CHANCE = re.compile(r"(?i)prb|prob|score|(?<![a-z])(cld|clp|cs_cdf)(?![a-z])")


def read_mask(mask: Any, like: xr.DataArray, rule: str | None = None) -> np.ndarray:
    """(y, x): true where a pixel of `like` is left out."""
    grid = Grid.of(like)
    try:
        if holds_shapes(mask):
            return _inside_polygons(mask, grid)
        with reading(mask if is_path(mask) else "the mask"):
            return (
                _from_raster(mask, grid, rule) if is_path(mask) else _from_array(mask, like, rule)
            )
    except InputError as error:
        raise InputError(f"{_OPTION}: {error}") from error


def left_out_by(masks: list[Any], like: xr.DataArray, rule: str | None) -> np.ndarray:
    """(y, x, mask)."""
    if (left_out := np.stack([read_mask(mask, like, rule) for mask in masks], axis=-1)).all():
        advice = "It must be 0 where pixels are kept, or see mask_values."
        raise InputError(f"{_OPTION} leaves out every pixel. {advice}")
    return left_out


def _by_rule(layer: np.ndarray, rule: str) -> np.ndarray:
    number = r"\s*-?\d*\.?\d+\s*"
    if not (match := re.fullmatch(rf"\s*(?:([<>]=?)({number})|{number}(,{number})*)", str(rule))):
        raise InputError(f"{_RULE} takes values such as 0, or 3,8,9, or >=50. Got {rule!r}.")
    if not match[1]:
        return np.isin(layer, np.array(str(rule).split(","), float).astype(layer.dtype))
    compare = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
    return compare[match[1]](layer, float(match[2]))


def _means_clear(name: str) -> bool:
    return bool(_CLEAR.search(name) and not _NOT.search(name))


def _by_meaning(layer: np.ndarray, name: str, legend: Mapping[int, str]) -> np.ndarray:
    """For a mask that no product defines: by its legend, its values and its name."""
    values, name = np.unique(layer[np.isfinite(layer)]), name.strip() or "It"
    if clear := [code for code, word in legend.items() if _means_clear(word)]:
        kept = listing(legend[code] for code in clear)
        warn_input(f"{name}: pixels are left out unless they are {kept}.")
        return np.isfinite(layer) & ~np.isin(layer, clear)
    is_noisy = len(values) > 20 and np.mean(np.diff(layer)[layer[:, 1:] > 0] != 0) > 0.5
    if len(values) > 2 and values[0] >= 0 and (_CHANCE.search(name) or values[-1] <= 1 or is_noisy):
        raise InputError(
            f"{name} looks like a probability, from {values[0]:.3g} to {values[-1]:.3g}. Say from"
            f" which value a pixel is left out with {_RULE}, such as"
            f" '>={0.5 if values[-1] <= 1 else 50}'."
        )
    if len(values) <= 2 and _means_clear(name):
        warn_input(f"{name} marks the valid pixels, so those where it is 0 are left out.")
        return np.nan_to_num(layer) == 0
    if (share := (found := masked_by(layer, None)).mean()) > 0.5 and share < 1:
        warn_input(
            f"{name} leaves out {share:.0%} of the image, where it is not 0. If it marks the pixels"
            f" to keep, set {_RULE} to 0."
        )
    return found


def _decoded(
    values: np.ndarray, band: str, file: str, nodata: float, rule: str | None, legend: Mapping
) -> np.ndarray:
    layer, band = one_layer(values, band)
    if rule is not None:
        return _by_rule(np.where(np.isnan(layer), nodata, layer), rule)
    if coding := coding_of(band, file, layer, nodata):
        coding.announce(file if is_coded(file) or not band else band)
        return masked_by(layer, coding)
    return _by_meaning(layer, f"{file} {band}", legend)


def _from_raster(source: Any, grid: Grid, rule: str | None) -> np.ndarray:
    cube = open_cube(source, Selection("map", None, ONE_ARRAY, grid.shape))
    usable = np.flatnonzero(cube.per_band(cube.good) | (cube.n_bands == 1))
    names = [cube.band_names[i] if cube.band_names else "" for i in usable]
    chosen = mask_bands(names, cube.name)
    values = read_aligned(cube, grid, usable[chosen], np.float32)
    nodata = cube.per_band(cube.nodata)[usable[chosen[0]]]
    return _decoded(values, names[chosen[0]], cube.name, nodata, rule, cube.class_names)


def _band_names(mask: xr.DataArray, count: int) -> list[str]:
    """A band that was picked from a stack has its name in a coordinate, or in the stack's list."""
    listed = np.ravel(mask.attrs.get("long_name", []))
    numbers = np.ravel(mask["band"]) if "band" in mask.coords else np.empty(0)
    if numbers.dtype.kind in "iu" and count < len(listed) >= numbers.max():
        listed = listed[numbers.astype(int) - 1]
    coords = (np.ravel(item) for item in mask.coords.values() if item.dtype.kind in "OUT")
    for found in (*coords, np.array([str(mask.name)]), listed):
        names = list(map(str, found))
        is_telling = any(is_coded(n) or _CLEAR.search(n) or _CHANCE.search(n) for n in names)
        if len(names) == count and is_telling:
            return names
    return list(map(str, listed)) if len(listed) == count else [""] * count


def _from_array(mask: Any, like: xr.DataArray, rule: str | None) -> np.ndarray:
    shape = Grid.of(like).shape
    if isinstance(mask, xr.Dataset):
        mask = mask.to_dataarray("band")
    is_named = isinstance(mask, xr.DataArray) and mask.ndim > 1
    values = np.asarray(on_grid_of(mask, like, "mask", is_map=False))
    if values.shape[: 2 if is_named else None] != shape or values.dtype.kind not in "buif":
        raise InputError(
            f"It must be numbers or booleans of the image's shape {shape}, got {values.dtype} of"
            f" shape {np.shape(mask)}."
        )
    if not is_named:
        is_plain = values.dtype == bool and rule is None
        return values if is_plain else _decoded(values[..., None], "", "", np.nan, rule, {})
    file = Address(str(mask.encoding.get("source", ""))).name
    names = _band_names(mask, values.shape[2])
    chosen = mask_bands(names, file)
    if mask.dtype == bool and len(chosen) == 1 and rule is None:
        return masked_by(values[..., chosen[0]], None)
    said = mask.encoding | mask.attrs
    nodata = said.get("_FillValue", said.get("nodata", np.nan))
    codes, words = np.ravel(said.get("flag_values", [])).tolist(), said.get("flag_meanings", "")
    legend = dict(zip(codes, words.split(), strict=False))
    return _decoded(values[..., chosen], names[chosen[0]], file, nodata, rule, legend)


def _inside_polygons(source: Any, grid: Grid) -> np.ndarray:
    found = read_shapes(source, grid)
    if not len(polygons := found.polygons()):
        raise InputError(f"{found.name} holds no polygons, and points or lines mask no area.")
    inside = rasterize(polygons, out_shape=grid.shape, dtype="uint8") > 0
    if inside.all():
        raise InputError(
            f"The polygons of {found.name} cover every pixel, and a mask leaves out what is inside"
            " them. To read only their extent, give them as bounds (--bounds)."
        )
    warn_input(f"{found.name}: the {inside.sum():,} pixels inside its polygons are left out.")
    return inside
