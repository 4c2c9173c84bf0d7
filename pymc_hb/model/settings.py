"""The settings of a preset model. None stands for one that is still to be chosen."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.model.fields import check_cluster_count

PRESETS = ("auto", "paper")


@dataclass(frozen=True)
class Settings:
    """See `build_model` for the meaning of each."""

    preset: str = "paper"
    n_clusters: int | None = None
    confidence: Any = None
    beta_clusters: float | None = None
    beta_classes: float | None = None
    class_proportions: Any = None
    neighbours: int | None = None
    brightness: bool | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        valid = [field.name for field in fields(cls)]
        if unknown := sorted(set(given) - set(valid)):
            raise TypeError(f"Unknown settings {unknown}. The valid ones are {', '.join(valid)}.")
        settings = cls(**given)
        for name, allowed in [("preset", PRESETS), ("neighbours", (None, 4, 8))]:
            if (value := getattr(settings, name)) not in allowed:
                options = " or ".join(repr(option) for option in allowed if option is not None)
                raise InputError(f"{name} must be {options}, got {value!r}.")
        if settings.n_clusters is not None:
            check_cluster_count(settings.n_clusters)
        for name in ("beta_clusters", "beta_classes"):
            value = getattr(settings, name)
            if value is not None and not (_is_number(value) and 0 <= value < np.inf):
                raise InputError(
                    f"{name} must be a number that is not negative, got {value!r}."
                    " A prior for it goes in `priors`."
                )
        return settings

    def with_defaults(self, **defaults: Any) -> "Settings":
        """Fill in only what is still open, so that nothing the user set is overridden."""
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)


def paper_defaults(settings: Settings, n_classes: int, n_endmembers: int) -> Settings:
    """The paper's synthetic experiments, which have up to 2.4 clusters a class."""
    return settings.with_defaults(
        n_clusters=int(2.4 * n_classes + 0.5) if n_classes else n_endmembers + 1,
        confidence=0.95,
        beta_clusters=0.8,
        beta_classes=0.8,
        neighbours=4,
        brightness=False,
    )
