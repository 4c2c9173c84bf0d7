"""What every reader shares: finding a file or an address, blaming it, and choosing its contents."""

import os
import re
import tarfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Self, TypeGuard
from urllib.parse import unquote

from pymc_hb.errors import InputError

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


def is_path(source: Any) -> TypeGuard[str | os.PathLike]:
    return isinstance(source, str | os.PathLike)


def is_address(source: Any) -> bool:
    return (
        is_path(source) and bool(_ADDRESS.match(os.fspath(source))) and not os.path.exists(source)
    )


def is_remote(text: str) -> bool:
    """Whether the text names anything on a server."""
    return bool(_REMOTE.search(text))


def without_secrets(text: Any) -> str:
    """Text without the parts of its addresses that may be credentials."""
    has_address = is_remote(text := str(text)) or "://" in text
    return _SECRETS.sub(lambda match: match[1] or "", text) if has_address else text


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


PathLike = str | os.PathLike[str]
# What libraries say of files that are sound, and what that means.
_SOUND = {
    r"\.shx": "the .shx file that belongs beside it is missing",
    r"No such file|does not exist in the file system": "a file that it needs is missing",
    r"password required|is encrypted": "it is protected by a password",
    r"missing codec|not configured|not available in your installation|compression method is not": (
        "this installation lacks the means to decode it"
    ),
    r"Permission denied|unable to lock|database is locked|Too many open": "access to it is refused",
}


def located(source: PathLike) -> Path | Address:
    """A file or folder that exists, or else a name that GDAL will look for."""
    return Address.of(source) if is_address(source) else existing_path(source)


def existing_path(source: PathLike) -> Path:
    """The absolute path of a file or folder, so that workers find it from any directory."""
    if not is_path(source):
        raise InputError(f"Expected the path of a file, got {type(source).__name__}.")
    if is_address(source):
        raise InputError(f"{without_secrets(source)} must be a file on this computer.")
    with reading(source):
        path = Path(source).expanduser()
        if not path.exists():
            raise InputError(f"{source} does not exist.")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{source} is empty.")
    return path.absolute()


def first_bytes(path: Path, count: int) -> bytes:
    """The start of a file, where formats put their signature. Empty for a folder."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(count)


@contextmanager
def reading(name: PathLike | Address) -> Iterator[None]:
    """Turn a failure to read a file into an InputError that names it."""
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # Format libraries raise every type there is on a damaged file.
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        if is_remote(str(name)) or is_remote(cause):
            # The error that caused this one may quote the address, with its credentials.
            raise InputError(without_secrets(f"Cannot read {name}: {cause}")) from None
        if isinstance(error, PermissionError | FileNotFoundError):
            raise InputError(f"Cannot read {name}: {error}") from error
        reasons = (reason for said, reason in _SOUND.items() if re.search(said, cause))
        reason = next(reasons, "it is damaged, or not in a supported format")
        raise InputError(without_secrets(f"Cannot read {name}: {reason} ({cause})")) from error


def listing(items: Iterable[object], limit: int = 20) -> str:
    """Items for a message, cut short after `limit`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return (", ".join(words[:limit]) or "none") + rest


def plain(name: str) -> str:
    """A name without its group, case and punctuation: ``/meta/n_Rows`` gives ``nrows``."""
    return re.sub(r"[\W_]", "", name.rsplit("/", 1)[-1].casefold())


def find_name(wanted: str, names: Sequence[str], *, where: str, option: str) -> str:
    """The one of `names` that the user means; case and the group may be left out."""
    wanted = str(wanted).strip()
    if wanted in names:
        return wanted
    ending = "/" + wanted.casefold().lstrip("/")
    matches = [name for name in names if f"/{name.casefold()}".endswith(ending)]
    if len(matches) != 1:
        raise InputError(f"{where} has no {wanted!r}. Set {option} to one of: {listing(names)}.")
    return matches[0]


def obvious_name(names: Sequence[str], usual: Iterable[str], *, where: str, option: str) -> str:
    """The only candidate, or the only one with a usual name; otherwise the user must choose."""
    if len(names) == 1:
        return names[0]
    usual = set(usual)
    matches = [name for name in names if plain(name) in usual]
    if len(matches) != 1:
        found = listing(names)
        raise InputError(f"{where} has several candidates: {found}. Choose one with {option}.")
    return matches[0]


def members(path: Path) -> dict[str, str]:
    """The files in a folder or an archive, each with the name that GDAL opens it by."""
    suffix = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    if path.is_dir():
        # Six levels reach a Sentinel-2 product's bands, without walking a whole disk.
        found = (item for depth in range(6) for item in path.glob("*/" * depth + "*.*"))
        names, start = [item.relative_to(path).as_posix() for item in found], str(path)
    elif suffix == "zip":
        with zipfile.ZipFile(path) as archive:
            names, start = archive.namelist(), f"/vsizip/{{{path}}}"
    elif suffix in ("tar", "tgz"):
        with tarfile.open(path) as bundle:
            names = [name.removeprefix("./") for name in bundle.getnames()]
            start = f"/vsitar/{path}"
            if path.suffix.lower() != ".tar" and first_bytes(path, 2) != b"\x1f\x8b":
                # GDAL goes by the name, and would take a plain tar for a compressed one.
                parts = (f"/vsisubfile/{item.offset_data}_{item.size},{path}" for item in bundle)
                return dict(sorted(zip(names, parts, strict=True)))
    else:
        return {}
    return {name: f"{start}/{name}" for name in sorted(names) if "/._" not in f"/{name}"}


def member_text(path: Path, name: str, most: int = 20_000_000) -> str:
    """The text of one of `members`."""
    if path.is_dir():
        return (path / name).read_text("utf-8", "replace")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return file.read(most).decode("utf-8", "replace")
    with tarfile.open(path) as bundle:
        found = bundle.extractfile(next(m for m in bundle if m.name.removeprefix("./") == name))
        return found.read(most).decode("utf-8", "replace") if found else ""
