"""STAC items, versions 1.0 and 1.1: their bands, with the names, scales and mask that they give."""

import base64
import json
import os
import re
import urllib.request
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.bands import to_nanometres, widths_in_nanometres
from pymc_hb.io.files import (
    Address,
    find_name,
    first_bytes,
    is_address,
    listing,
    located,
    obvious_name,
    reading,
)
from pymc_hb.io.quality import (
    Coding,
    coding_of,
    is_coded,
    is_quality_band,
    mask_bands,
    masked_by,
    one_layer,
)
from pymc_hb.io.rasters import landsat, sentinel
from pymc_hb.io.rasters.alignment import align, stack
from pymc_hb.io.rasters.downloads import RASTER_SUFFIXES
from pymc_hb.io.rasters.gdal import open_gdal, patience
from pymc_hb.io.rasters.raster import Raster, Selection

LARGEST_ITEM = 50_000_000


def is_item_object(source: Any) -> bool:
    return "stac_version" in source if isinstance(source, dict) else hasattr(source, "get_assets")


def is_item(source: Any) -> bool:
    if not isinstance(source, Path | Address):
        return is_item_object(source)
    is_json = source.suffix.lower() in (".json", ".geojson")
    if isinstance(source, Path):
        return is_json and b'"stac_version"' in first_bytes(source, 10_000_000)
    is_listed = re.search("/items/[^/]+$", str(source))
    return is_json or (bool(is_listed) and source.suffix.lower() not in RASTER_SUFFIXES)


def as_sources(source: Any) -> list[Any]:
    """A list, the items of a search's result, or else the one source."""
    if isinstance(source, dict) and source.get("type") == "FeatureCollection":
        return list(source.get("features", ()))
    is_many = isinstance(source, list | tuple) or type(source).__name__ == "ItemCollection"
    return list(source) if is_many else [source]


def _fetched(address: Address) -> bytes:
    parts = urlsplit(address.text)
    if parts.scheme not in ("http", "https"):
        raise InputError(f"{address}: a STAC item must be a file or an http(s) address.")
    login, _, host = parts.netloc.rpartition("@")
    request = urllib.request.Request(parts._replace(netloc=host).geturl())
    if login:
        secret = base64.b64encode(unquote(login).encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {secret}")
    with urllib.request.urlopen(request, timeout=patience()) as answer:
        return answer.read(LARGEST_ITEM)


def _resolved(href: str, home: str | None) -> str:
    """An href is a URL, even where it leads to a file. The item's own path is none."""
    if home and is_address(home) and not is_address(href):
        return urljoin(home, href)
    if is_address(href) and not href.startswith("file:"):
        return href
    folder, path = os.path.dirname(home or ""), re.sub("^file:(//)?", "", href)
    plain, decoded = (os.path.normpath(os.path.join(folder, x)) for x in (path, unquote(path)))
    return plain if os.path.exists(plain) else decoded


def read_item(source: Any) -> dict[str, Any]:
    """From a file, an address, a dict or a pystac object."""
    home = None
    if isinstance(source, Address):
        home, source = source.text, json.loads(_fetched(source))
    elif isinstance(source, Path):
        home, source = str(source), json.loads(source.read_bytes())
    elif not isinstance(source, dict):
        source = source.to_dict(transform_hrefs=False)
    if source.get("type") != "Feature" or "assets" not in source:
        raise InputError(
            f"{Address(home or 'The object').name} is a {source.get('type', 'document')}, and a"
            " STAC item is needed. Give one of its items, or a list of them."
        )
    links = (link["href"] for link in source.get("links", ()) if link.get("rel") == "self")
    home = home or next(links, None)
    assets = {k: a | {"href": _resolved(a["href"], home)} for k, a in source["assets"].items()}
    return source | {"assets": assets, "properties": source.get("properties") or {}}


_PICTURES = {"thumbnail", "overview", "visual", "preview", "rendered_preview"}
_NOT_IN_SPECTRUM = re.compile(r"(?i)(.*_)?(pan(chromatic)?|lwir.*|thermal.*)")
_SPECTRAL = re.compile(
    r"(?i)(.*_)?(b(and)?_?\d\d?a?|coastal.*|blue|green|yellow|red.*|nir.*|swir.*)"
)
_VARIANT = re.compile(r"(?i)[-_.](\d+m|jp2|tiff?|cog)$")
_INHERITED = ("raster:scale", "raster:offset", "nodata", "unit")
"""What an item's properties say for all its assets."""


@dataclass(frozen=True)
class _Asset:
    key: str
    href: str
    roles: list[str]
    bands: list[dict[str, Any]]
    """What is said of each band, by any version of STAC, under keys without their prefixes."""

    @classmethod
    def of(cls, key: str, asset: dict[str, Any], properties: dict[str, Any]) -> "_Asset":
        lists = [asset.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
        shared = {name: properties.get(name) for name in _INHERITED if not is_quality_band(key)}
        bands = []
        for index in range(max(1, *map(len, lists))):
            own = [part[index] for part in lists if index < len(part)]
            parts = (part for part in (shared, asset, *own) if isinstance(part, dict))
            said = (pair for part in parts for pair in part.items())
            bands.append({re.sub("^(eo|raster):", "", n): x for n, x in said if x is not None})
        return cls(key, asset["href"], asset.get("roles") or [], bands)

    @property
    def name(self) -> str:
        return str(self.bands[0].get("name", self.key)) if len(self.bands) == 1 else self.key

    def pixel_size(self) -> float:
        band = self.bands[0]
        return band.get("spatial_resolution") or band.get("gsd") or 0

    def is_reflected(self) -> bool:
        band = self.bands[0]
        name, centre = band.get("common_name", self.key), band.get("center_wavelength")
        if centre and "pan" not in name:
            return centre < 3 or 300 < centre < 3000
        return not _NOT_IN_SPECTRUM.fullmatch(name)


def _assets(item: dict[str, Any]) -> dict[str, _Asset]:
    assets = [
        _Asset.of(key, asset, item["properties"])
        for key, asset in item["assets"].items()
        if re.search("tiff|jp2", asset.get("type") or "")
        or Address(asset["href"]).suffix.lower() in RASTER_SUFFIXES
    ]
    # Assets share a name if they are one band in several forms, or if each file counts from 1.
    for asset in assets:
        twins = [other for other in assets if other.name == asset.name]
        forms = {x.bands[0].get("center_wavelength") or _VARIANT.sub("", x.key) for x in twins}
        for twin in twins if len(forms) > 1 else ():
            twin.bands[0]["name"] = _VARIANT.sub("", twin.key)
    return {asset.key: asset for asset in assets}


def _named(assets: dict[str, _Asset], request: Selection, name: str) -> list[tuple[_Asset, Any]]:
    """The assets that `variable` lists, each with the position of one of its bands or None."""
    known: dict[str, tuple[_Asset, Any]] = {key: (asset, None) for key, asset in assets.items()}
    nearest = sorted(assets.values(), key=lambda a: (len(a.bands), *_preference(a, request)))
    for word in ("name", "common_name"):
        for asset in nearest:
            for index, band in enumerate(asset.bands):
                if word in band and str(band[word]).casefold() not in map(str.casefold, known):
                    known[str(band[word])] = asset, index if len(asset.bands) > 1 else None
    wanted = (request.variable or "").split(",")
    return [known[find_name(x, list(known), where=name, option=request.option)] for x in wanted]


def _preference(asset: _Asset, request: Selection) -> tuple[float, bool]:
    """A band may come in several pixel sizes, or as JPEG 2000 too, which is slower to read."""
    return abs(asset.pixel_size() - (request.pixel_size or 0)), ".jp2" in asset.href


def open_item(source: Any, request: Selection) -> Raster:
    """The spectral bands of an item, on the finest of their grids."""
    item = read_item(source)
    name, assets, properties = f"The STAC item {item.get('id')}", _assets(item), item["properties"]
    if not assets:
        raise InputError(f"{name} has no raster among its assets: {listing(item['assets'])}.")
    where = {"where": name, "option": request.option}
    coded = [a for a in assets.values() if is_coded(a.key) or is_coded(Address(a.href).name)]
    coded.sort(key=_Asset.pixel_size)
    # With the role of data too, it is a probability of cloud.
    coded += [a for a in assets.values() if "cloud" in a.roles and "data" not in a.roles]
    if request.variable is not None:
        chosen = _named(assets, request, name)
    elif request.kind == "map":
        own = coded or [assets[obvious_name(list(assets), ("data", "map"), **where)]]
        chosen = [(own[0], None)]
    else:
        others = [asset for asset in assets.values() if asset not in coded]
        chosen = [(asset, None) for asset in _spectral(others, request, name)]
    opened = ((_open_asset(asset, properties, request.kind), band) for asset, band in chosen)
    cubes = [cube if band is None else cube.only(np.array([band])) for cube, band in opened]
    if any("watt" in str(asset.bands[0].get("unit")).lower() for asset, _ in chosen):
        warn_input(
            f"{name} gives radiance, not reflectance. For that, download the product and open its"
            " folder."
        )
    if request.kind == "map":
        return cubes[0]
    sizes = [cube.grid.pixel_size for cube in cubes if cube.grid.transform is not None]
    size = request.pixel_size or min(sizes, default=None)
    cube = replace(stack(cubes, size) if cubes[1:] else cubes[0], name=str(item.get("id")))
    if moment := properties.get("datetime") or properties.get("start_datetime"):
        cube.time = np.datetime64(moment[:19], "s")
    if request.mask not in (None, "none"):
        key = find_name(str(request.mask), list(assets), where=name, option="mask (--mask)")
        coded = [assets[key]]
    if not coded or request.mask == "none":
        return cube
    return _masked(cube, _open_asset(coded[0], {}, "map"))


def _spectral(assets: list[_Asset], request: Selection, name: str) -> list[_Asset]:
    """Each band once, in the order of the spectrum."""
    assets = [a for a in assets if not is_quality_band(a.key)]
    assets = [a for a in assets if not _PICTURES & {a.key, *a.roles}] or assets
    described = [a for a in assets if {"center_wavelength", "common_name"} & set(a.bands[0])]
    assets = described or [a for a in assets if "data" in a.roles] or assets
    assets = [a for a in assets if a.is_reflected()] or assets
    if not described and len(bands := [a for a in assets if _SPECTRAL.fullmatch(a.key)]) > 1:
        if others := [a.key for a in assets if a not in bands]:
            warn_input(
                f"{name}: {listing(others)} not taken as bands. To choose the bands, list them with"
                f" {request.option}."
            )
        # The keys of a JSON object have no order.
        number = re.compile(r"(?i)b(?:and)?_?(\d+)")
        assets = sorted(bands, key=lambda asset: list(map(int, number.findall(asset.key))))
    singles = [asset for asset in assets if len(asset.bands) == 1]
    if len(singles) < 2:
        keys = [asset.key for asset in assets if len(asset.bands) > 1] or [a.key for a in assets]
        key = obvious_name(keys, ("data", "image"), where=name, option=request.option)
        return [asset for asset in assets if asset.key == key]
    best: dict[str, _Asset] = {}
    for asset in sorted(singles, key=lambda a: _preference(a, request)):
        best.setdefault(_VARIANT.sub("", asset.name), asset)
    kept = [asset for asset in singles if best[_VARIANT.sub("", asset.name)] is asset]
    return sorted(kept, key=lambda asset: asset.bands[0].get("center_wavelength", np.inf))


def _known_product(cube: Raster, properties: dict[str, Any], has_scale: bool) -> Raster:
    """The largest catalogues of Sentinel-2 and Landsat leave the scale to the product's manual."""
    if baseline := properties.get("s2:processing_baseline"):
        gain, offset = sentinel.usual_scaling(str(baseline).replace(".", ""))
    elif str(properties.get("landsat:correction")).startswith("L2"):
        gain, offset = landsat.SURFACE_SCALING
    else:
        return cube
    cube = replace(cube, nodata=0, saturated=sentinel.SATURATED)
    return cube if has_scale else replace(cube, gain=gain, offset=offset)


def _open_asset(asset: _Asset, properties: dict[str, Any], kind: Any) -> Raster:
    path = located(asset.href)
    with reading(path):
        cube = open_gdal(path, Selection(kind))
    if len(asset.bands) not in (1, cube.n_bands):
        raise InputError(
            f"The asset {asset.key} describes {len(asset.bands)} bands, and its file has"
            f" {cube.n_bands}."
        )
    bands = asset.bands * (cube.n_bands // len(asset.bands))

    def stated(key: str, otherwise: Any = np.nan) -> np.ndarray:
        pairs = zip(bands, cube.per_band(otherwise), strict=True)
        return np.array([float(band.get(key, default)) for band, default in pairs])

    centres = to_nanometres(stated("center_wavelength"))
    if centres is not None:
        widths = widths_in_nanometres(stated("full_width_half_max"), centres)
        mission = f"{properties.get('constellation')} {properties.get('platform')}"
        if re.search(r"(?i)sentinel.?2", mission):
            nominal = [sentinel.BANDS.get(str(band.get("name")), (0, np.nan))[1] for band in bands]
            widths = np.array(nominal, float) if np.isfinite(nominal).all() else widths
        # No band of a spectrum is half as wide as its wavelength, or a hundredth of another.
        if widths is not None and not np.all(widths < np.minimum(centres / 2, 100 * min(widths))):
            widths = None
        cube = replace(cube, wavelengths=centres, widths=widths)
        if centres.max() < 3000:
            cube = _known_product(cube, properties, "scale" in bands[0])
    # Earth Search goes on stating an offset that it has already taken from the stored numbers.
    is_shifted = properties.get("earthsearch:boa_offset_applied") and ".jp2" not in asset.href
    names = [band.get("name") or band.get("common_name") for band in bands]
    if cube.n_bands == 1:
        cube.band_names = [asset.key if kind == "map" else asset.name]
    elif all(names) and len(asset.bands) > 1:
        cube.band_names = list(map(str, names))
    gain, nodata = stated("scale", cube.gain), stated("nodata", cube.nodata)
    offset = 0.0 if is_shifted else stated("offset", cube.offset)
    return replace(cube, gain=gain, offset=offset, nodata=nodata)


def _masked(cube: Raster, quality: Raster) -> Raster:
    names = quality.band_names or [""] * quality.n_bands
    bands = np.array(mask_bands(names, quality.name))
    # The item's own band is coded whatever this window holds, so nothing is read to find out.
    _, name = one_layer(np.zeros((1, 1, len(bands))), names[bands[0]])
    nodata = quality.per_band(quality.nodata)[bands[0]]
    if coding := coding_of(name, quality.name, np.array([0, 4]), nodata):
        coding.announce(f"{cube.name}: its mask {names[bands[0]]}")
    else:
        warn_input(f"{cube.name}: pixels are left out where its mask {name} is not 0.")
    return cube.read_by(_MaskedReader(cube, align(quality, cube.grid), bands, coding), cube.grid)


@dataclass(frozen=True)
class _MaskedReader:
    cube: Raster
    quality: Raster
    bands: np.ndarray
    coding: Coding | None

    def __call__(self, rows: slice, columns: slice, bands: np.ndarray) -> np.ndarray:
        values = self.cube.read(rows, columns, bands)
        layer, _ = one_layer(self.quality.read(rows, columns, self.bands), "")
        values[masked_by(layer, self.coding)] = np.nan
        return values
