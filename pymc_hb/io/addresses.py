"""Names that GDAL opens and the file system does not: URLs, /vsi paths and subdatasets."""

import os
import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, Self
from urllib.parse import unquote

_STORES = {"s3": "s3", "gs": "gs", "az": "az", "oss": "oss"}
_SCHEMES = "|".join(("https?", "ftp", *_STORES))
# The last is a subdataset, such as NETCDF:"a.nc":red. One letter would be a drive.
_ADDRESS = re.compile(rf"/vsi\w+[/?]|(?i:{_SCHEMES}):/|[a-zA-Z][\w+]+://|[A-Za-z]\w+:.*[:\"'/=]")
_REMOTE = re.compile(rf"(?i)\b({_SCHEMES}):/|/vsi(curl|s3|gs|az|adls|oss|swift)|\bpassword\s*=")
_SECRETS = re.compile(
    r"(?<=:/)(/?)[^/\s]+@"  # A user and a password before the host.
    r"|\?(?:Bearer |Basic |'(?=\w)|[^\s\"'`}])+(?<!:)"  # A query, where a signature is kept.
    r"|\b(?i:password|pwd)\s*=\s*('[^']*'|\S+)"
)


def is_address(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    return bool(_ADDRESS.match(os.fspath(source))) and not os.path.exists(source)


def is_remote(text: str) -> bool:
    """Whether the text names anything on a server."""
    return bool(_REMOTE.search(text))


def without_secrets(text: Any) -> str:
    """Text without the parts of its addresses that may be credentials."""
    text = str(text)
    return (
        _SECRETS.sub(lambda match: match[1] or "", text)
        if is_remote(text) or "://" in text
        else text
    )


@dataclass(frozen=True)
class Address:
    """It has a path's `name` and `suffix`, and shows no credentials when it is printed."""

    text: str = field(repr=False)

    @classmethod
    def of(cls, source: str | os.PathLike[str]) -> Self:
        # A Path makes one slash of the two.
        return cls(re.sub(rf"(?i)\b({_SCHEMES}):/(?!/)", r"\1://", os.fspath(source)))

    def __str__(self) -> str:
        return without_secrets(self.text)

    @property
    def name(self) -> str:
        inner = re.match(r"/vsicurl\?(?:.*&)?url=([^&]+)", self.text)
        shown = without_secrets(unquote(inner[1])) if inner else str(self)
        return unquote(shown.rstrip("/").rpartition("/")[2]).replace('"', "")

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def for_gdal(self) -> str:
        """In GDAL's own form, so that rasterio and pyogrio pass it on as it is."""
        scheme, _, rest = self.text.partition("://")
        if scheme.lower() in _STORES:
            name = f"/vsi{_STORES[scheme.lower()]}/{rest}"
        elif scheme.lower() in ("http", "https", "ftp"):
            name = f"/vsicurl/{self.text}"
        else:
            return self.text
        return f"/vsizip/{{{name}}}" if self.suffix.lower() == ".zip" else name
