"""Frozen dataclasses of arrays as an xarray Dataset and back, without pickles."""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

UNSAVED = {"unsaved": True}
"""The metadata of a field that is left out, and comes back as its default."""


class Saved:
    """A dataclass whose fields are arrays, plain values, tuples, dicts or others of this kind.

    The names of its fields are part of the saved format, as its own is in a table of kinds.
    """


def to_dataset(value: Saved) -> xr.Dataset:
    """One flat variable for each dtype. The attribute ``layout`` says what lies where."""
    arrays: dict[str, list[np.ndarray]] = {}

    def packed(x: Any) -> Any:
        if isinstance(x, Saved):
            kept = [f.name for f in fields(x) if f.metadata != UNSAVED]  # type: ignore[arg-type]
            return {"kind": type(x).__name__, "of": {n: packed(getattr(x, n)) for n in kept}}
        if isinstance(x, xr.DataArray):
            coords = {n: (c.dims, c.values) for n, c in x.coords.items()}
            return {"kind": "labelled", "of": packed((x.values, coords, x.dims, x.name))}
        if isinstance(x, np.ndarray) and x.dtype.kind in "biuf":
            arrays.setdefault(x.dtype.name, []).append(x.ravel())
            start = sum(part.size for part in arrays[x.dtype.name][:-1])
            return {"kind": "array", "of": [x.dtype.name, start, x.shape]}
        if isinstance(x, np.ndarray):
            texts = x.astype(str).tolist()
            return {"kind": "texts", "of": [texts, "str" if x.dtype.kind == "O" else x.dtype.str]}
        if isinstance(x, dict):
            return {"kind": "dict", "of": {n: packed(item) for n, item in x.items()}}
        if isinstance(x, tuple | list):
            return [packed(item) for item in x]
        return x.item() if isinstance(x, np.generic) else x

    layout = json.dumps(packed(value))
    flat = {name: (f"{name}_item", np.concatenate(parts)) for name, parts in arrays.items()}
    return xr.Dataset(flat, attrs={"layout": layout})


def from_dataset(data: xr.Dataset, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    """`kinds` gives what each saved name of a class is made by."""

    def unpacked(x: Any) -> Any:
        if isinstance(x, list):
            return tuple(map(unpacked, x))
        if not isinstance(x, dict):
            return x
        match x["kind"], x["of"]:
            case "array", (dtype, start, shape):
                flat = data[dtype].values[start : start + int(np.prod(shape))]
                return flat.astype(dtype, copy=False).reshape(shape)
            case "texts", (texts, dtype):
                return np.array(texts, dtype)
            case "labelled", parts:
                return xr.DataArray(*unpacked(parts))
            case kind, items:
                make = dict if kind == "dict" else kinds[kind]
                return make(**{name: unpacked(value) for name, value in items.items()})

    return unpacked(json.loads(data.attrs["layout"]))
