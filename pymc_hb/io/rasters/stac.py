"""STAC items: their bands, with the names, scales and mask that the item gives them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_hb.errors import InputError, warn_input
from pymc_hb.io.addresses import Address
from pymc_hb.io.files import find_name, first_bytes, listing, located, obvious_name, reading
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
from pymc_hb.io.rasters.gdal import open_gdal
from pymc_hb.io.rasters.raster import Raster, Selection
from pymc_hb.io.wavelengths import to_nanometres, widths_in_nanometres

_PICTURES = {"thumbnail", "overview", "visual", "preview", "rendered_preview"}
_NOT_IN_SPECTRUM = re.compile("pan|lwir.*")


@dataclass(frozen=True)
class _Asset:
    key: str
    href: str
    roles: list[str]
    bands: list[dict[str, Any]]
    """What is said of each band, by any version of STAC, under keys without their prefixes."""

    @classmethod
    def of(cls, key: str, asset: Any) -> "_Asset":
        fields = asset.extra_fields
        lists = [fields.get(name) or [] for name in ("eo:bands", "raster:bands", "bands")]
        bands = []
        for index in range(max(1, *map(len, lists))):
            own = [part[index] for part in lists if index < len(part)]
            parts = [part for part in (fields, *own) if isinstance(part, dict)]
            said = {name.rpartition(":")[2]: v for part in parts for name, v in part.items()}
            bands.append({name: value for name, value in said.items() if value is not None})
        return cls(key, asset.get_absolute_href() or asset.href, asset.roles or [], bands)

    @property
    def name(self) -> str:
        return str(self.bands[0].get("name", self.key)) if len(self.bands) == 1 else self.key

    def pixel_size(self) -> float:
        band = self.bands[0]
        return band.get("spatial_resolution") or band.get("gsd") or 0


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


def _read_item(source: Any) -> Any:
    import pystac

    if isinstance(source, pystac.Item):
        return source
    href = None
    if isinstance(source, pystac.STACObject):
        source = {"type": type(source).__name__}
    elif not isinstance(source, dict):
        href = source.text if isinstance(source, Address) else str(source)
        if isinstance(source, Address) and not href.startswith("http"):
            raise InputError(f"{source}: a STAC item must be a file or an http(s) address.")
        source = pystac.StacIO.default().read_json(href)
    if source.get("type") != "Feature" or "assets" not in source:
        raise InputError(
            f"{Address(href or 'The object').name} is a {source.get('type', 'document')}, and a"
            " STAC item is needed. Give one of its items, or a list of them."
        )
    return pystac.Item.from_dict(source, href, migrate=False)


def open_item(source: Any, request: Selection) -> Raster:
    """The spectral bands of an item, on the finest of their grids."""
    item = _read_item(source)
    name = f"The STAC item {item.id}"
    assets = {
        key: _Asset.of(key, asset)
        for key, asset in item.assets.items()
        if re.search("tiff|jp2", asset.media_type or "")
        or Address(asset.href).suffix.lower() in RASTER_SUFFIXES
    }
    if not assets:
        raise InputError(f"{name} has no raster among its assets: {listing(item.assets)}.")
    where = {"where": name, "option": request.option}
    coded = [a for a in assets.values() if is_coded(a.key) or is_coded(Address(a.href).name)]
    coded.sort(key=_Asset.pixel_size)
    # With the role of data too, it is a probability of cloud.
    coded += [a for a in assets.values() if "cloud" in a.roles and "data" not in a.roles]
    if request.variable is not None:
        names = {asset.name: asset for asset in reversed(assets.values())} | assets
        chosen = [names[find_name(n, list(names), **where)] for n in request.variable.split(",")]
    elif request.kind == "map":
        chosen = coded[:1] or [assets[obvious_name(list(assets), ("data", "map"), **where)]]
    else:
        chosen = _spectral([a for a in assets.values() if a not in coded], request, name)
    cubes = [_open_asset(asset, item.properties, request.kind) for asset in chosen]
    if request.kind == "map":
        return cubes[0]
    sizes = [cube.grid.pixel_size for cube in cubes if cube.grid.transform is not None]
    size = request.pixel_size or min(sizes, default=None)
    cube = replace(stack(cubes, size) if cubes[1:] else cubes[0], name=item.id)
    if request.mask not in (None, "none"):
        key = find_name(str(request.mask), list(assets), where=name, option="mask (--mask)")
        coded = [assets[key]]
    if not coded or request.mask == "none":
        return cube
    return _masked(cube, _open_asset(coded[0], {}, "map"))


def _spectral(assets: list[_Asset], request: Selection, name: str) -> list[_Asset]:
    """Each band once, in the order of the spectrum."""
    assets = [a for a in assets if not _PICTURES & {a.key, *a.roles} and not is_quality_band(a.key)]
    described = [a for a in assets if {"center_wavelength", "common_name"} & set(a.bands[0])]
    reflected = [
        a for a in described if not _NOT_IN_SPECTRUM.fullmatch(a.bands[0].get("common_name", ""))
    ]
    assets = reflected or described or [a for a in assets if "data" in a.roles] or assets
    singles = [asset for asset in assets if len(asset.bands) == 1]
    if len(singles) < 2:
        keys = [asset.key for asset in assets if len(asset.bands) > 1] or [a.key for a in assets]
        key = obvious_name(keys, ("data", "image"), where=name, option=request.option)
        return [asset for asset in assets if asset.key == key]
    # A band may come in several pixel sizes, or as JPEG 2000 too, which is slower to read.
    best: dict[str, _Asset] = {}
    for asset in sorted(
        singles, key=lambda a: (abs(a.pixel_size() - (request.pixel_size or 0)), ".jp2" in a.href)
    ):
        best.setdefault(asset.name, asset)
    kept = [asset for asset in singles if best[asset.name] is asset]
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
    path = located(asset.href.removeprefix("file://"))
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
        cube = replace(cube, wavelengths=centres, widths=widths)
        cube = (
            _known_product(cube, properties, "scale" in bands[0]) if centres.max() < 3000 else cube
        )
    # Earth Search goes on stating an offset that it has already taken from the stored numbers.
    is_shifted = properties.get("earthsearch:boa_offset_applied")
    names = [band.get("name") or band.get("common_name") for band in bands]
    if cube.n_bands == 1:
        cube.band_names = [asset.key if kind == "map" else asset.name]
    elif all(names) and len(asset.bands) > 1:
        cube.band_names = list(map(str, names))
    return replace(
        cube,
        gain=stated("scale", cube.gain),
        offset=0.0 if is_shifted else stated("offset", cube.offset),
        nodata=stated("nodata", cube.nodata),
    )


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
