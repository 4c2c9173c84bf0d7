"""What a table is asked to measure, and how its independent cases are spread and remembered."""

import hashlib
import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
OURS = "pymc-hb"
CLASS_MAPS = ["classes", "class_probabilities", "label_error", "novelty"]
"""Without the unmixing, which changes no class."""
PEER_CODE = ("peers.py", "peer_features.py", "scoring.py")


@dataclass(frozen=True)
class Options:
    data: Path
    baseline: Path | None = None
    jobs: int = 1
    seeds: Sequence[int] = (0, 1)
    scenes: Sequence[str] = ()
    small: bool = False

    def among(self, names: Iterable[str]) -> list[str]:
        """Those of a table's scenes that were asked for."""
        names = list(names)
        if found := [name for name in names if not self.scenes or name in self.scenes]:
            return found
        raise SystemExit(f"This table has none of those scenes. It has {', '.join(names)}.")


@cache
def _code_digest(is_peer: bool) -> bytes:
    files, packages = [HERE / name for name in PEER_CODE], ["numpy", "scipy", "scikit-learn"]
    if not is_peer:
        folders = HERE, ROOT / "pymc_hb", ROOT / "custom_steps"
        files, packages = [f for x in folders for f in sorted(x.rglob("*.py"))], [*packages, "pymc"]
    versions = " ".join(map(version, packages)).encode()
    return hashlib.sha256(versions + b"".join(file.read_bytes() for file in files)).digest()


def remembered(measure: Callable[..., Any], *arguments: Any, is_peer: bool = False) -> Any:
    """The figures of ``measure(*arguments)``, kept until the arguments or the code change."""
    key = hashlib.sha256(
        _code_digest(is_peer) + f"{measure.__module__}.{measure.__name__}".encode()
    )
    for argument in arguments:
        for part in argument if isinstance(argument, tuple) else [argument]:
            is_array = isinstance(part, np.ndarray)
            key.update(np.ascontiguousarray(part) if is_array else repr(part).encode())
    path = Path(tempfile.gettempdir(), "pymc-hb-benchmarks", f"{key.hexdigest()}.json")
    if not path.exists():
        text = json.dumps(measure(*arguments), default=float)
        path.parent.mkdir(exist_ok=True)
        # An interrupted run must not leave half a file.
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            file.write(text)
        Path(file.name).replace(path)
    return json.loads(path.read_text())


def _on_one_core(measure: Callable[..., list[dict]], case: tuple) -> list[dict]:
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        records = measure(*case)
    print(" ", *case, file=sys.stderr, flush=True)
    return records


def spread(measure: Callable[..., list[dict]], cases: Iterable[tuple], options: Options) -> list:
    """The records of ``measure(data, *case)`` for all cases, from ``options.jobs`` processes."""
    work = partial(_on_one_core, partial(measure, options.data))
    if options.jobs == 1:
        return [record for case in cases for record in work(case)]
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        return [record for records in pool.map(work, cases) for record in records]
