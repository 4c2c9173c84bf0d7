"""Hierarchical Bayesian unmixing, clustering and robust classification of spectral images."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_hb.errors import InputError, InputWarning
from pymc_hb.version import __version__

if TYPE_CHECKING:
    from custom_steps import Potts, explain_steps
    from pymc_hb import evaluation, stages
    from pymc_hb.api import build_model, compare_models, fit, sample
    from pymc_hb.io import open_endmembers, open_image, open_labels, open_map
    from pymc_hb.result import Result, load

# PyMC takes a second to import, which `pymc-hb --help` should not pay for.
_HOMES = {
    "custom_steps": ("Potts", "explain_steps"),
    "pymc_hb.api": ("build_model", "compare_models", "fit", "sample"),
    "pymc_hb.io": ("open_endmembers", "open_image", "open_labels", "open_map"),
    "pymc_hb.result": ("Result", "load"),
}

__all__ = [
    "InputError",
    "InputWarning",
    "Potts",
    "Result",
    "__version__",
    "build_model",
    "compare_models",
    "evaluation",
    "explain_steps",
    "fit",
    "load",
    "open_endmembers",
    "open_image",
    "open_labels",
    "open_map",
    "sample",
    "stages",
]


def __getattr__(name: str) -> Any:
    if name in ("evaluation", "io", "stages"):
        return import_module(f"pymc_hb.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(home), name)
    raise AttributeError(f"module 'pymc_hb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
