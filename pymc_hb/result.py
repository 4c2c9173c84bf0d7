"""The outcome of a run."""

from collections.abc import Collection, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from pymc_hb.deliverables import Deliverables
from pymc_hb.errors import InputError, collected_notes
from pymc_hb.inference.diagnostics import Diagnostics, diagnose
from pymc_hb.inference.run import Run, to_idata
from pymc_hb.products import display
from pymc_hb.products.comparison import Comparison, compare
from pymc_hb.products.endmembers import match_table, named_by
from pymc_hb.products.label_issues import label_issues
from pymc_hb.products.profiles import subtype_table
from pymc_hb.progress import progress_shown
from pymc_hb.runs.storage import read_run, write_run
from pymc_hb.settings import Schedule, documented

if TYPE_CHECKING:
    import pymc as pm

    from pymc_hb.runs.problem import Memory


def _map(name: str, doc: str) -> Any:
    return property(lambda result: result._run.maps.get(name), doc=doc)


def _part(name: str, doc: str) -> Any:
    return property(lambda result: getattr(result._run, name), doc=doc)


def _plot(name: str, doc: str) -> Any:
    def plot(self: "Result", ax: Any = None) -> Any:
        from pymc_hb.products.plots import show

        return show(self._run, name, ax)

    plot.__name__, plot.__doc__ = f"plot_{name}", doc
    return plot


class Result(Deliverables):
    """Maps, draws and diagnostics. Get one from `fit`, `sample` or `load`.

    Maps have the dims (y, x, ...) and the image's coordinates. Where the image has no data they
    hold NaN or, if they are integers, ``attrs["no_data"]``. What a model lacks is None.
    Plots of one panel draw on `ax` or on a new figure, and return the Axes; others, the Figure.
    """

    classes = _map("classes", "(y, x): the most probable class, in the user's own ids.")
    class_probabilities = _map("class_probabilities", "(y, x, class_id).")
    label_error = _map("label_error", "(y, x): the probability that the label is wrong, or NaN.")
    novelty = _map("novelty", "(y, x): from 0 to 1; above 0.95 where a pixel is like no class.")
    clusters = _map("clusters", "(y, x): the likeliest cluster or sub-type, from 0.")
    abundances = _map("abundances", "(y, x, endmember): the posterior mean.")
    abundance_sd = _map(
        "abundance_sd",
        "(y, x, endmember): the posterior standard deviation. It leaves out error in the"
        " endmembers.",
    )
    abundances_low = _map("abundances_low", "(y, x, endmember): the lower end of a 90% interval.")
    abundances_high = _map("abundances_high", "(y, x, endmember): its upper end.")
    cover = _map("cover", "(y, x, material): the posterior mean of each material's fraction.")
    cover_low = _map("cover_low", "(y, x, material): the lower end of its 90% interval.")
    cover_high = _map("cover_high", "(y, x, material): the upper end of its 90% interval.")
    residual = _map("residual", "(y, x): the mixing model's RMS error, in the image's unit.")

    maps = _part("maps", "Every map, the model's other per-pixel variables included.")
    endmembers = _part("endmembers", "(endmember, band).")
    class_names = _part("class_names", "The name of each class id, or the id if it has none.")
    wrong_label_share = _part("wrong_label_share", "The estimated share of labels that are wrong.")
    held_out_agreement = _part(
        "held_out_agreement", "The share of held-out labels, wrong ones too, that were predicted."
    )
    held_out_score = _part("held_out_score", "The mean log probability of held-out labels.")
    settings = _part("keywords", "The settings in force, given or chosen, as keywords of `fit`.")
    notes = _part("notes", "What was left out of the input, and what else to beware of.")
    partial = _part("partial", "Whether the run was interrupted before its last draw.")

    plot_image = _plot(
        "image", "Three bands of the image, in true colour where it has those wavelengths."
    )
    plot_labels = _plot("labels", "The training labels as they were given.")
    plot_classes = _plot("classes", "The most probable class of each pixel.")
    plot_clusters = _plot("clusters", "The likeliest cluster of each pixel.")
    plot_uncertainty = _plot(
        "uncertainty", "The probability that a pixel's class is not the mapped one."
    )
    plot_abundances = _plot("abundances", "A map for each endmember, on one scale.")
    plot_composite = _plot(
        "composite", "The cover, or else the abundances, as a blend of the materials' colours."
    )
    plot_simplex = _plot(
        "simplex", "Pixels between the endmembers: exact for three of them, a projection for more."
    )
    plot_endmembers = _plot("endmembers", "The endmembers' spectra.")
    plot_interaction = _plot(
        "interaction", "The posterior mean of Q: the share of each cluster in each class."
    )
    plot_label_issues = _plot(
        "label_issues", "The patches of `label_issues`, by their probability of being wrong."
    )
    plot_residual = _plot("residual", "Where the mixing model fits badly.")
    plot_novelty = _plot("novelty", "How unlike every class each pixel is.")
    plot_cover = _plot("cover", "Each material's cover, above the width of its interval.")
    plot_signatures = _plot(
        "signatures", "The spectra of each class and its sub-types, by wavelength or by date."
    )
    plot_band_importance = _plot("band_importance", "Which bands or dates tell the classes apart.")
    plot_band_misfit = _plot("band_misfit", "Which bands the mixing model fits badly.")
    plot_overview = _plot("overview", "The main maps that this result has, in one figure.")

    def __init__(self, run: Run, memory: "Memory | None" = None) -> None:
        self._run, self._memory = run, memory

    def _with(self, run: Run) -> Self:
        return type(self)(run, self._memory)

    @cached_property
    def model(self) -> "pm.Model | None":
        """The PyMC model, as `build_model` gives it. None if the result was loaded or predicted."""
        if self._memory is None:
            return None
        problem = self._memory.problem
        return self._memory.model or (problem.pixel_model() if problem else None)

    @property
    def unmixing_model(self) -> "pm.Model | None":
        """The PyMC model whose draws gave the clusters and abundances, if it is still in memory."""
        return self._memory.pixels.model if self._memory and self._memory.pixels else None

    @property
    def label_issues(self) -> pd.DataFrame | None:
        """The labelled patches that may be wrong, worst first, with a `decision` to fill in."""
        issues = label_issues(self._run)
        return None if issues is None else issues.copy()

    @cached_property
    def idata(self) -> Any:
        """Every draw of the small variables, for ArviZ, with clusters matched across chains."""
        run = self._run
        posterior = run.posterior.assign_attrs(summarised_fields=" ".join(run.summarised))
        others = {n: getattr(run, n) for n in ("sample_stats", "log_likelihood", "observed_data")}
        return to_idata({"posterior": posterior} | {n: x for n, x in others.items() if x})

    @cached_property
    def image_idata(self) -> Any:
        """For `az.loo` and `compare_models`: the log-likelihood of up to 500 pixels of the image.

        The paper's preset has it, and your own linear mixtures, while the model is in memory.
        """
        from pymc_hb.inference.image_fit import image_groups

        if self.model is None:
            raise InputError("image_idata needs the model, which a loaded or predicted run lacks.")
        return to_idata(image_groups(self.model, self._run))

    @cached_property
    def pixel_draws(self) -> Any:
        """With `keep_every`, a thinned ArviZ trace of all variables. Otherwise None."""
        draws = self._run.pixel_draws
        return None if draws is None else to_idata({"posterior": draws})

    @property
    def evidence_weights(self) -> pd.DataFrame | None:
        """For each view and each outside source, its weight's posterior mean and 90% interval."""
        return display.evidence_weights(self._run)

    def _signature(self, name: str) -> xr.DataArray | None:
        return None if self._run.signatures is None else self._run.signatures.get(name)

    @property
    def subtypes(self) -> pd.DataFrame | None:
        """Each class's clusters: their `share` of it, their area and their mean abundances."""
        return subtype_table(self._run)

    @property
    def cluster_spectra(self) -> xr.DataArray | None:
        """(cluster, band): the mean of up to 40,000 pixels, with their spread as ``sd``."""
        if (mean := self._signature("cluster_mean")) is None:
            return None
        return mean.assign_coords(sd=self._signature("cluster_sd")).rename("cluster_spectra")

    @property
    def band_misfit(self) -> xr.DataArray | None:
        """(band,): the mixing model's RMS error, in the image's unit."""
        return self._signature("band_misfit")

    def match(self, library: Any) -> pd.DataFrame:
        """For each `endmember`, a library's spectra by `rank`: `name`, and `angle` in radians.

        The library is a file, or what `open_endmembers` gives. It is put on the image's bands.
        """
        return match_table(self._run, library)

    def named_by(self, library: Any) -> Self:
        """A result whose endmembers have the names of their nearest spectra in the `library`."""
        return self._with(named_by(self._run, library))

    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and MCSE from ArviZ, the agreement of the chains' maps, and a verdict."""
        return self._run.derived(diagnose)

    @documented
    def refit(
        self,
        *,
        labels: Any = None,
        decisions: Any = None,
        add_labels: Any = None,
        image: Any = None,
        old_image: Any = None,
        evidence: Any = None,
        features: Any = None,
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
        """Fit again with mended labels, or under other priors or settings.

        The image is not read again. What is not named stays as it was in this run, and the defaults
        below are those of a first fit. A prior of None restores the default. The features and
        kernels are reused. The unmixing is kept if only the labels, or the class model's priors and
        settings, change. Otherwise its chains go on from where they stopped. A run in tiles is made
        again from its image.

        So is a run that was loaded. It remembers its files, and needs `image`, `old_image`,
        `evidence` or `features` only if they have moved, or were objects in memory.
        """
        earlier = self._run.settings | ({"draws": None} if self._run.chose_draws else {})
        sweeps = {"draws": draws, "tune": tune, "chains": chains, "keep_every": keep_every}
        schedule = Schedule.of(earlier, **sweeps, cores=cores, seed=seed)
        from pymc_hb.io.objects import files_behind
        from pymc_hb.products.mending import next_labels
        from pymc_hb.runs.pipeline import refit
        from pymc_hb.runs.remembering import warn_of_changed_labels

        moved = {"image": image, "old_image": old_image, "evidence": evidence, "features": features}
        with collected_notes() as notes:
            if labels is None:
                warn_of_changed_labels(self._run)
            labels = next_labels(self._run, labels, add_labels, decisions)
        with progress_shown(progress):
            run, memory = refit(self._run, self._memory, schedule, labels, priors, settings, moved)
        run.notes, run.inputs = notes + run.notes, run.inputs + files_behind(decisions)
        return Result(run, memory)

    @documented
    def predict(
        self,
        image: Any,
        *,
        maps: Collection[str] | None = None,
        evidence: Any = None,
        features: Any = None,
        outline: Any = None,
        missing_bands: str | None = None,
        full: bool = False,
        seed: int | None = None,
        cores: int | None = None,
        progress: bool = True,
        memory_limit: str | float | None = None,
        scheduler: Any = None,
        work_dir: str | PathLike | None = None,
    ) -> "Result":
        """Map another image (y, x, band) with what this run learnt, but without the view of place.

        It needs the same unit, and the same bands or wavelengths that cover the run's. By default
        it makes the maps that the run has, with the run's seed. Give `features` again if it had
        any, and `evidence` if that was a map or the run was loaded.
        """
        earlier = {name: self._run.settings[name] for name in ("seed", "chains")}
        tiles = {"memory_limit": memory_limit, "scheduler": scheduler, "work_dir": work_dir}
        schedule = Schedule.of(earlier, **tiles, full=full, cores=cores, seed=seed)
        from pymc_hb.runs.pipeline import predict

        with progress_shown(progress):
            given = image, evidence, missing_bands, maps, schedule, features, outline
            return Result(*predict(self._run, self._memory, *given))

    def compare(self, other: "Result") -> Comparison:
        """What changed from this result to `other`, on the same grid."""
        return compare(self._run, other._run, (self._variable, other._variable))

    def _variable(self, name: str) -> Any:
        models = filter(None, (self.model, self.unmixing_model))
        return next((model[name] for model in models if name in model.named_vars), None)

    def save(self, path: str | PathLike) -> None:
        """Write the run to one netCDF file, which `load` reads."""
        write_run(Path(path), self._run)

    def __repr__(self) -> str:
        return display.as_text(self._run)

    def _repr_html_(self) -> str:
        return display.as_html(self._run)


def load(path: str | PathLike) -> Result:
    """Read a run that `Result.save` or the command line wrote."""
    run = read_run(Path(path))
    if run.version in ("unknown", "0.2.0"):  # formats 1 to 3
        from pymc_hb.runs.compat.formats import converted
        from pymc_hb.runs.problem import Memory

        run, predictor = converted(run)
        return Result(run, Memory(predictor))
    return Result(run)
