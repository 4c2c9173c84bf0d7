"""Variables with named dimensions, from a file or from xarray: which are the image, and how."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import is_wavelength_name, to_nanometres, widths_in_nanometres
from pymc_hb.io.files import find_name, listing, obvious_name, plain
from pymc_hb.io.quality import is_quality_band
from pymc_hb.io.rasters import netcdf_grid
from pymc_hb.io.rasters.array_cubes import IMAGE_NAMES, MAP_NAMES
from pymc_hb.io.rasters.raster import Raster, Selection

_NOT_A_BAND = re.compile(
    r"(lat|latitude|lon|longitude|elev|elevation|dem|glt[xy]|scl|qa.*|labels?)"
    r"|.*(mask|flag|quality|zenith|azimuth|uncertaint).*"
)
_GOOD_BAND_NAMES = ("goodwavelengths", "goodbands", "bbl")

Variables = dict[str, xr.DataArray]


@dataclass(frozen=True)
class Layout:
    """Variables, and the parts that their dimensions play. The bands run date by date."""

    names: tuple[str, ...]
    y: str
    x: str
    band: str | None
    time: str | None
    dates: slice

    def cube(self, variables: list[xr.Variable]) -> Any:
        """The NumPy or Dask array (y, x, band) of the variables, or of windows of them."""
        kept = [dim for dim in (self.y, self.x, self.time, self.band) if dim]
        parts = []
        for variable in variables:
            picks: dict[Any, Any] = {dim: 0 for dim in variable.dims if dim not in kept}
            picks |= {self.time: self.dates} if self.time else {}
            parts.append(variable.isel(picks).transpose(*kept).data)
        values = parts[0] if len(parts) == 1 else np.stack(parts, axis=-1)
        return values if values.ndim == 3 else values.reshape(*values.shape[:2], -1)


def find_layout(source: str, variables: Variables, request: Selection) -> Layout:
    names = _choose(source, variables, request)
    variable = variables[names[0]]
    dims = _long_dimensions(variable)
    time = next((str(dim) for dim in variable.dims if _is_time(variable, str(dim))), None)
    dims = [dim for dim in dims if dim != time]
    if len(dims) > 3:
        raise InputError(
            f"{source}: {variable.name} has the dimensions {listing(dims)}; expected rows, "
            "columns, bands and dates. Save one slice of the others."
        )
    axes = {dim: netcdf_grid.spatial_axis(variable, dim) for dim in dims}
    band = None
    if len(dims) == 3:
        waves = [v.dims[0] for n, v in variables.items() if v.ndim == 1 and is_wavelength_name(n)]
        others = [dim for dim in dims if axes[dim] is None] or dims
        named = [d for d in others if d in waves or re.search("band|wav|chan|layer", d.lower())]
        band = (named or others)[-1]
    y, x = (dim for dim in dims if dim != band)
    if axes[y] == "x" or axes[x] == "y":
        y, x = x, y
    dates = _chosen_dates(source, variable, time, request.time)
    return Layout(tuple(names), y, x, band, time, dates)


def _is_time(variable: xr.DataArray, dim: str) -> bool:
    has_dates = dim in variable.coords and (
        variable[dim].dtype.kind == "M" or " since " in str(variable[dim].attrs.get("units"))
    )
    return variable.ndim > 2 and (has_dates or plain(dim) in ("t", "time", "date"))


def _dates(variable: xr.DataArray, time: str) -> list[str]:
    stored = xr.Dataset({"dates": variable[time].variable.to_base_variable()})
    values = xr.decode_cf(stored)["dates"].values
    if values.dtype.kind != "M":
        return list(map(str, values))
    days = np.datetime_as_string(values, "D").tolist()
    return days if len(set(days)) == len(days) else np.datetime_as_string(values, "s").tolist()


def _chosen_dates(source: str, variable: xr.DataArray, time: str | None, wanted: Any) -> slice:
    if wanted is None:
        return slice(None)
    dates, text = _dates(variable, time) if time else [], str(wanted).replace(" ", "T")
    # 2023-05 stands for the only date in that month, and a time of day for its date.
    near = (i for i, date in enumerate(dates) if date.startswith(text) or text.startswith(date))
    found = [i for i, date in enumerate(dates) if date == text]
    found = found or [i for i in near if "-" in dates[i]]
    if len(found) != 1:
        raise InputError(
            f"time (--time) must pick one date of {source}, got {wanted!r}. Its dates:"
            f" {listing(dates)}."
        )
    return slice(found[0], found[0] + 1)


def _long_dimensions(variable: xr.DataArray) -> list[str]:
    """The dimensions that matter: a single time step or band does not."""
    return [
        str(dim)
        for dim, size in variable.sizes.items()
        if size > 1 or netcdf_grid.spatial_axis(variable, str(dim)) or str(dim).startswith("dim_")
    ]


def _choose(source: str, variables: Variables, request: Selection) -> list[str]:
    ranks = {
        name: sum(not _is_time(variable, dim) for dim in _long_dimensions(variable))
        for name, variable in variables.items()
        if variable.dtype.kind in "buif"
        and variable.ndim >= 2
        and not name.endswith(("_bnds", "_bounds"))
    }
    usable = [name for name, rank in ranks.items() if rank >= 2]
    if not usable:
        raise InputError(f"{source} has no variable with rows and columns: {listing(variables)}.")
    where = {"where": source, "option": request.option}
    if request.variable is not None:
        names = [find_name(name, usable, **where) for name in request.variable.split(",")]
        layouts = {_layout(name, variables) for name in names}
        if len(names) > 1 and (len(layouts) > 1 or ranks[names[0]] != 2):
            raise InputError(f"{source}: {listing(names)} are not single bands on one grid.")
        return names
    planes = [name for name in usable if ranks[name] == 2]
    if request.kind == "map":
        maps = [name for name in planes if not netcdf_grid.is_geolocation(name)]
        maps = [name for name in maps if not name.startswith("location/")]  # EMIT's.
        maps = maps or (["mask"] if "mask" in usable else usable)
        return [obvious_name(maps, MAP_NAMES, **where)]
    if cubes := [name for name in usable if ranks[name] > 2]:
        cubes = [name for name in cubes if not _NOT_A_BAND.fullmatch(plain(name))] or cubes
        return [obvious_name(cubes, IMAGE_NAMES, **where)]
    dated = [name for name in planes if len(_long_dimensions(variables[name])) > 2]
    planes = [name for name in dated if plain(name) in IMAGE_NAMES][:1] or dated or planes
    return _band_variables(source, planes, variables, request)


def _layout(name: str, variables: Variables) -> tuple[str, frozenset[str]]:
    return name.rpartition("/")[0], frozenset(_long_dimensions(variables[name]))


def _band_variables(
    source: str, planes: list[str], variables: Variables, request: Selection
) -> list[str]:
    planes = [name for name in planes if not netcdf_grid.is_geolocation(name)] or planes
    bands = [name for name in planes if np.isfinite(_own_wavelength(variables[name]))]
    if len(bands) > 1:
        bands.sort(key=lambda name: _own_wavelength(variables[name]))
    else:
        bands = [name for name in planes if not _NOT_A_BAND.fullmatch(plain(name))]
        bands = [name for name in bands if "flag_meanings" not in variables[name].attrs]
        bands = [name for name in bands if not is_quality_band(name)] or planes
        # Some stores list B10 before B2, and a band's place must not depend on the store.
        if all(re.fullmatch(r"\D*\d+\D?", plain(name)) for name in bands):
            bands.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))
    if len({_layout(name, variables) for name in bands}) > 1:
        raise InputError(
            f"{source} has variables on several grids: {listing(bands)}. List the bands to "
            f"use with {request.option}, separated by commas."
        )
    if left_out := [name for name in planes if name not in bands]:
        warn_input(
            f"{source}: {listing(left_out)} not taken as bands. "
            f"To choose the bands, list them with {request.option}."
        )
    return bands


def _own_wavelength(variable: xr.DataArray) -> float:
    for key, value in variable.attrs.items():
        if is_wavelength_name(key) and (match := re.match(r"\[?(\d*\.?\d+(e-\d+)?)", str(value))):
            return float(match[1])
    return np.nan


def describe(
    source: str, layout: Layout, variables: Variables, attrs: dict[str, Any], reader: Any
) -> Raster:
    """The raster with its grid and all that is said of its bands. `attrs` include the file's."""
    first = variables[layout.names[0]]
    grid = netcdf_grid.find_grid(source, first, (layout.y, layout.x), variables, attrs)
    count = first.sizes[layout.band] if layout.band else len(layout.names)
    cube = Raster(source, grid, count, reader)
    if layout.band:
        _describe_bands(cube, first, layout.band, variables, attrs)
    else:
        cube.wavelengths = to_nanometres([_own_wavelength(variables[n]) for n in layout.names])
        cube.band_names = [name.rpartition("/")[2] for name in layout.names]
    if layout.time and len(dates := _dates(first, layout.time)[layout.dates]) > 1:
        names = cube.band_names or [str(i + 1) for i in range(cube.n_bands)]
        cube.band_names = [f"{date}_{name}" for date in dates for name in names]
        cube.good = np.tile(cube.per_band(cube.good), len(dates))
        cube.wavelengths, cube.widths = (
            None if values is None else np.tile(values, len(dates))
            for values in (cube.wavelengths, cube.widths)
        )
        cube.n_bands *= len(dates)
    if "flag_values" in first.attrs:
        values = np.ravel(first.attrs["flag_values"])
        meanings = str(first.attrs.get("flag_meanings", "")).split()
        cube.class_names = {int(v): name for v, name in zip(values, meanings, strict=False)}
    return cube


def _describe_bands(
    cube: Raster, variable: xr.DataArray, band: str, variables: Variables, attrs: dict[str, Any]
) -> None:
    """Names, wavelengths and bad bands, which EMIT keeps in another group than the cube."""
    vectors = {n: v for n, v in variables.items() if v.dims == (band,) and v.size == cube.n_bands}
    named = (n for n in vectors if n == band or re.fullmatch("bandnames?|maskbands", plain(n)))
    texts = [vectors[name].values for name in named if vectors[name].dtype.kind in "OUST"]
    # rioxarray keeps the bands' descriptions in an attribute.
    for names in [*texts, np.asarray(attrs.get("long_name"))]:
        if names.shape == (cube.n_bands,) and cube.band_names is None:
            cube.band_names = [n.decode() if isinstance(n, bytes) else str(n) for n in names]
    numbers = {n: v for n, v in vectors.items() if _as_numbers(v.values) is not None}
    for name, vector in numbers.items():
        if plain(name) in _GOOD_BAND_NAMES:
            cube.good = vector.values != 0
        elif is_wavelength_name(name) and cube.wavelengths is None:
            values, unit = vector.values.astype(float), str(vector.attrs.get("units", ""))
            known = to_nanometres(values[~np.isnan(values)], unit or name)
            if known is not None:
                values[~np.isnan(values)] = known
                cube.wavelengths = values
    for key, value in attrs.items():
        if cube.wavelengths is None and is_wavelength_name(key) and np.size(value) == cube.n_bands:
            is_numeric = np.asarray(value).dtype.kind in "uif"
            cube.wavelengths = to_nanometres(value) if is_numeric else None
    if cube.wavelengths is None and band in variable.coords and variable[band].dtype.kind in "uif":
        # A coordinate called "band" usually numbers the bands, unless it is too large for that.
        centres, unit = variable[band].values, plain(str(variable[band].attrs.get("units", "")))
        if is_wavelength_name(unit) or (not unit and "band" in band and centres.min() > 300):
            cube.wavelengths = to_nanometres(centres, unit)
    widths = (v.values for n, v in numbers.items() if plain(n) in ("fwhm", "fullwidthhalfmax"))
    cube.widths = widths_in_nanometres(next(widths, None), cube.wavelengths)


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    """stackstac keeps numbers as objects, with None where a band has none."""
    try:
        return values.astype(float) if values.dtype.kind in "buifO" else None
    except (TypeError, ValueError):
        return None
