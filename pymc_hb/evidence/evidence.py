"""All that the classifiers need to score any image, in a form that is saved without pickles."""

import threading
import uuid
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.evidence.panel import Panel
from pymc_hb.evidence.sources import EDITIONS, Source, sources_for
from pymc_hb.evidence.teachers import Teachers
from pymc_hb.spectra.layers import Layers

_LEARNING = threading.Lock()
_LATEST: dict[str, Panel] = {}
"""The tiles of a scene share one panel in each process, which is too large to send to each."""
_OF_TEACHERS = ("classes", "patch_ids", "trust", "is_core")


@dataclass(frozen=True)
class Evidence:
    """The teachers are kept, and not the classifiers, which learn from them again in a second."""

    teachers: Teachers
    contrast: float
    classifier: Any = None
    edition: int = len(EDITIONS) - 1
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def sources(self) -> dict[str, Source]:
        return sources_for(self.teachers, self.classifier, self.edition)

    @property
    def panel(self) -> Panel:
        with _LEARNING:
            if self.token not in _LATEST:
                _LATEST.clear()
                _LATEST[self.token] = Panel(self.teachers, self.sources)
            return _LATEST[self.token]

    def maps(
        self, layers: Layers, valid: np.ndarray, groups: np.ndarray, threads: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Scores (S, H, W, J) and novelty (H, W). A pixel is scored without its own group."""
        rows, unlike = self.panel(layers, groups[valid], threads)
        novelty = np.full(valid.shape, np.nan, np.float32)
        novelty[valid] = self.panel.novelty(unlike)
        if valid.all():
            return rows.reshape(len(rows), *valid.shape, -1), novelty
        scores = np.zeros((len(rows), *valid.shape, rows.shape[2]), np.float32)
        scores[:, valid] = rows
        return scores, novelty

    def to_dataset(self) -> xr.Dataset:
        teachers = self.teachers
        layers = {f"layer_{n}": (("teacher", f"{n}_column"), x) for n, x in teachers.layers.items()}
        own = {name: ("teacher", getattr(teachers, name)) for name in _OF_TEACHERS}
        kind = "" if self.classifier is None else type(self.classifier).__name__
        attrs = {"n_classes": teachers.n_classes, "contrast": self.contrast, "classifier": kind}
        return xr.Dataset(
            layers | own, attrs=attrs | {"edition": self.edition, "token": self.token}
        )

    @classmethod
    def from_dataset(cls, data: xr.Dataset, classifier: Any) -> "Evidence":
        if (kind := data.attrs["classifier"]) and classifier is None:
            raise InputError(
                f"This run was fitted with a {kind} as evidence, which a saved run cannot hold."
                " Pass the same unfitted classifier again: predict(image, evidence=classifier)."
            )
        layers = {str(n).removeprefix("layer_"): x.values for n, x in data.items() if x.ndim == 2}
        classes, patch_ids, trust, is_core = (data[name].values for name in _OF_TEACHERS)
        teachers = Teachers(
            layers, classes, patch_ids, trust, is_core, int(data.attrs["n_classes"])
        )
        # A run that is still the latest in this process need not learn again.
        token = uuid.uuid4().hex if kind else data.attrs["token"]
        edition = int(data.attrs.get("edition", 0))
        return cls(teachers, float(data.attrs["contrast"]), classifier, edition, token)
