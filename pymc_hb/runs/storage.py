"""A run as one netCDF file: a group for each dataset, and the rest as JSON in an attribute."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.files import GuardedFile, whole_file
from pymc_hb.inference.run import Run
from pymc_hb.saved import UNSAVED

FORMAT_VERSION = 4

_SAVED_AS = {"given_names": "class_names", "given_colors": "class_colors"}
LAZY_BYTES = 2**29
"""Maps larger than this stay in the file, and are read as they are used."""


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"{value!r} cannot be saved with a run.")


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    if variable.dims[:2] != ("y", "x"):
        is_large = variable.size > 10_000 and variable.dtype.kind in "biuf"
        return {"zlib": True, "complevel": 1, "shuffle": True} if is_large else {}
    chunks = (min(256, variable.shape[0]), min(256, variable.shape[1]), *variable.shape[2:])
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}


def write_run(path: Path, run: Run) -> None:
    import dask
    import h5netcdf
    from dask.callbacks import Callback
    from xarray.backends.common import ArrayWriter

    if not path.parent.is_dir():
        raise InputError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    names = [part.name for part in fields(run) if part.metadata != UNSAVED]
    values = {_SAVED_AS.get(name, name): getattr(run, name) for name in names}
    groups = {name: value for name, value in values.items() if isinstance(value, xr.Dataset)}
    record = {name: value for name, value in values.items() if name not in groups}
    attrs = {"format": "pymc-hb run", "format_version": FORMAT_VERSION}
    with whole_file(path) as scratch, GuardedFile(scratch) as file:
        with (
            dask.config.set(scheduler="sync"),
            Callback(pretask=file.check),
            h5netcdf.File(file, "w") as nc,
        ):
            nc.attrs.update(attrs | {"record": json.dumps(record, default=_plain)})
            for name, group in groups.items():
                encoding = {key: _encoding(group.variables[key]) for key in group.data_vars}
                store, writer = xr.backends.H5NetCDFStore(nc, group=name, mode="a"), ArrayWriter()
                group.drop_encoding().dump_to_store(store, writer=writer, encoding=encoding)
                writer.sync()
                file.check()
        file.check()


def read_run(path: Path, lazy: bool = False) -> Run:
    """With `lazy`, the maps stay in the file whatever their size."""
    if not path.is_file():
        raise InputError(f"There is no saved run at {path}.")
    try:
        opened = xr.open_groups(path, engine="h5netcdf", decode_timedelta=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved run, or is damaged: {error}") from error
    try:
        attrs = opened["/"].attrs
        if attrs.get("format") != "pymc-hb run":
            raise InputError(f"{path} is a netCDF file, but not a run saved by pymc-hb.")
        if attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {attrs['format_version']}, and this pymc-hb reads up"
                f" to {FORMAT_VERSION}. Upgrade pymc-hb."
            )
        groups = {
            name[1:]: group.chunk(y=256) if _stays(name, group, lazy) else group.load()
            for name, group in opened.items()
            if name != "/"
        }
        saved = groups | json.loads(attrs["record"])
        if attrs["format_version"] == 1:
            saved = _from_format_1(saved)
        names = {_SAVED_AS.get(part.name, part.name): part.name for part in fields(Run)}
        return Run(**{names[key]: value for key, value in saved.items()})
    except (OSError, KeyError, TypeError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged: {error}") from error
    finally:
        for group in opened.values():
            group.close()


def _stays(name: str, group: xr.Dataset, lazy: bool) -> bool:
    return name == "/maps" and (lazy or group.nbytes > LAZY_BYTES)


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Its classes came from the clusters alone, which every verdict judged."""
    if "preset" in saved["settings"]:
        saved["settings"]["classifiers"] = False
    return saved | {"judges_clusters": True}
