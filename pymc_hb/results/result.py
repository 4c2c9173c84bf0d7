"""The outcome of a run."""

from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from pymc_hb.errors import InputError
from pymc_hb.results.compat import to_idata
from pymc_hb.results.diagnostics import Diagnostics, diagnose
from pymc_hb.results.label_issues import suspect_patches
from pymc_hb.results.storage import read_run, write_run
from pymc_hb.results.views import ResultViews

if TYPE_CHECKING:
    import pymc as pm


def _map(name: str, doc: str) -> Any:
    def get(result: "Result") -> xr.DataArray | None:
        return result.maps.get(name)

    return property(get, doc=doc)


class Result(ResultViews):
    """Maps, draws and diagnostics. Get one from `fit`, `sample` or `load`.

    Maps have the dims (y, x, ...) and the image's coordinates. Where the image has no data they
    hold NaN or, if they are integers, ``attrs["no_data"]``. What a model lacks is None.
    """

    classes = _map("classes", "(y, x): the most probable class, in the user's own ids.")
    class_probabilities = _map("class_probabilities", "(y, x, class_id).")
    label_error = _map("label_error", "(y, x): the probability that the label is wrong, or NaN.")
    clusters = _map("clusters", "(y, x): the most frequent cluster, from 0.")
    abundances = _map("abundances", "(y, x, endmember): the posterior mean.")
    abundance_sd = _map("abundance_sd", "(y, x, endmember): the posterior standard deviation.")
    residual = _map("residual", "(y, x): the mixing model's RMS error, in the image's unit.")

    def __init__(
        self,
        groups: Mapping[str, xr.Dataset],
        record: Mapping[str, Any],
        model: "pm.Model | None" = None,
        last_states: list[dict] | None = None,
    ) -> None:
        self._groups, self._record = dict(groups), dict(record)
        self._last_states = last_states
        self.model = model
        """The PyMC model that was sampled. None for a result that was loaded or predicted."""

    @property
    def maps(self) -> xr.Dataset:
        """Every map, the model's other per-pixel variables included."""
        return self._groups["maps"]

    @property
    def endmembers(self) -> xr.DataArray | None:
        """(endmember, band)."""
        return self._groups.get("recipe", xr.Dataset()).get("endmembers")

    @cached_property
    def idata(self) -> Any:
        """Every draw of the small variables, for ArviZ, with clusters matched across chains."""
        return to_idata({name: self._groups[name] for name in ("posterior", "sample_stats")})

    @cached_property
    def pixel_draws(self) -> Any:
        """With `keep_every`, a thinned ArviZ trace of all variables. Otherwise None."""
        draws = self._groups.get("pixel_draws")
        return None if draws is None else to_idata({"posterior": draws})

    @property
    def class_names(self) -> dict[int, str]:
        """The name of each class id. A class that was given none has its id."""
        names = self._record["class_names"]
        ids = self.maps["class_id"].values.tolist() if "class_id" in self.maps.coords else []
        return {i: names.get(str(i), str(i)) for i in ids}

    @cached_property
    def label_issues(self) -> pd.DataFrame | None:
        """The labelled patches that may be wrong, worst first."""
        return None if self.label_error is None else suspect_patches(self.maps, self.class_names)

    @property
    def wrong_label_share(self) -> float | None:
        """The estimated share of labelled pixels whose label is wrong."""
        return None if self.label_error is None else float(self.label_error.mean())

    @property
    def held_out_agreement(self) -> float | None:
        """The share of held-out training labels, wrong ones included, that were predicted."""
        return self._record["held_out_agreement"]

    @property
    def settings(self) -> dict[str, Any]:
        """The settings in force, given or chosen, as keywords of `fit`."""
        settings = dict(self._record["settings"])
        if "confidence" in self.maps:
            settings["confidence"] = self.maps["confidence"]
        return settings

    @property
    def notes(self) -> list[str]:
        """What was left out of the input, and where the sampler is not exact."""
        return list(self._record["notes"])

    @property
    def partial(self) -> bool:
        """Whether the run was interrupted before its last draw."""
        return bool(self._record["partial"])

    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and MCSE from ArviZ, the agreement of the chains' maps, and a verdict."""
        return self._diagnostics

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self._groups, self._record)

    def refit(
        self,
        *,
        priors: Mapping[str, Any] | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        keep_every: int | None = None,
        **settings: Any,
    ) -> "Result":
        """Sample again under other priors or settings, from where the chains stopped.

        The image is not read again, and what is not named stays as it was. A prior of None
        restores the default. Other clusters or features make the chains start afresh.
        """
        from pymc_hb.inference.refitting import refit
        from pymc_hb.inference.sampling import Schedule
        from pymc_hb.model.context import context_of

        problem = self.model and context_of(self.model).problem
        if not problem or not self._last_states:
            raise InputError(
                "refit needs the result of `fit` or `build_model` that is still in memory, not one"
                " that was loaded, tiled or declared by hand. Use fit(..., **result.settings)."
            )
        given = {"draws": draws, "tune": tune, "chains": chains}
        sweeps = (self.settings[name] if value is None else value for name, value in given.items())
        draws, tune, chains = sweeps
        seed = self.settings["seed"] if seed is None else seed
        schedule = Schedule.of(None, draws, tune, chains, cores, seed, progress, keep_every)
        return Result(*refit(problem, self._last_states, schedule, priors, settings))

    def predict(
        self,
        image: Any,
        *,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        memory_limit: str | float | None = None,
        scheduler: Any = None,
        work_dir: str | PathLike | None = None,
    ) -> "Result":
        """Map another image (y, x, band) with this run's draws of the shared parameters.

        Parameters
        ----------
        image : array or DataArray
            In the same unit, with the same bands, or with wavelengths that cover the run's.
        seed : int, optional
            By default the run's own.
        memory_limit : str or bytes, default "2GB"
            It sets the size of the tiles.
        scheduler : distributed.Client or address, optional
            By default the tiles run on `cores` threads.
        work_dir : path, optional
            Where finished tiles are kept, so that an interrupted run resumes. Large maps are read
            from there, so keep it until they are saved. By default a temporary folder.
        """
        from pymc_hb.inference.sampling import Schedule
        from pymc_hb.inference.tiles.mapping import Tiling
        from pymc_hb.inference.tiles.memory import checked_limit
        from pymc_hb.inference.tiles.scenes import predict

        seed = self.settings["seed"] if seed is None else seed
        checked = Schedule.of(None, None, None, None, cores, seed, progress, None)
        tiling = Tiling(checked_limit(memory_limit), checked.cores, progress, scheduler, work_dir)
        return Result(*predict(self._groups, self._record, image, checked.seed, tiling))

    def save(self, path: str | PathLike) -> None:
        """Write the run to one netCDF file, which `load` reads."""
        write_run(Path(path), self._groups, self._record)


def load(path: str | PathLike) -> Result:
    """Read a run that `Result.save` or the command line wrote."""
    return Result(*read_run(Path(path)))
