"""STAC items, versions 1.0 and 1.1, as plain dicts whose assets have whole addresses."""

import base64
import json
import os
import re
import urllib.request
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit

from pymc_hb.errors import InputError
from pymc_hb.io.addresses import Address, is_address
from pymc_hb.io.files import first_bytes
from pymc_hb.io.rasters.downloads import RASTER_SUFFIXES
from pymc_hb.io.rasters.gdal import patience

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
