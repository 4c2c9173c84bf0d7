"""The clusters and abundances of the default models. They follow the classes.

The pipeline knows `Unmixing` and `Unmixer` by their public methods alone.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from custom_steps import Potts
from custom_steps.toolkit import collapsed_data, collapsed_evidence, map_chunks
from pymc_hb.inference.context import remember
from pymc_hb.inference.pooling import LEFT_OUT
from pymc_hb.inference.rounds import Sampled, sample_model
from pymc_hb.inference.run import Run
from pymc_hb.models.clusters import TOKEN, Clustering
from pymc_hb.models.fields import add_dims
from pymc_hb.models.low_level import TAIL_DEGREES
from pymc_hb.saved import Saved
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.features import Features
from pymc_hb.scene.measures import ErrorShapes, ErrorSizes
from pymc_hb.scene.projection import Projected, span_of
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Schedule, Settings
from pymc_hb.spec import Spec
from pymc_hb.unmix.learning import WINDOW, prepared_starts, sampled_rows
from pymc_hb.unmix.mixture import ABSENT_SD, ABSENT_SHARE, MIXTURE_PRIORS, observe_mixture
from pymc_hb.unmix.posterior import (
    HIGH_SCORE,
    abundance_moments,
    add_neighbours,
    feature_logits,
    given_classes,
    propagate,
    softmax_rows,
)
from pymc_hb.unmix.subtypes import find_subtypes

ROUGH_WIDENING = 0.5
"""Intervals are this much wider if smooth curves do not explain the misfit at all."""
AT_ONCE = 1024
_BY_ENDMEMBER = ("abundances", "abundance_sd", "abundances_low", "abundances_high")
_BY_PIXEL = ("brightness", "brightness_sd", "residual")


@dataclass(frozen=True)
class Unmixer(Saved):
    """What was learnt, as arrays."""

    endmembers: xr.DataArray
    features: Features
    errors: ErrorShapes
    means: dict[str, np.ndarray]
    """The posterior mean of each shared parameter, by its name in the model."""
    sparsity: tuple[float, float]
    """The probability that a material is absent, and the size of its trace."""
    widening: float
    """The factor on the abundances' sd, for variation that the errors' shapes do not describe."""

    misfit_doubt: float = 0.0
    """The sd that each abundance gains for the share of a pixel's signal that is left over."""
    has_subtypes: bool = False
    """Whether a pixel's cluster is one of its mapped class's own."""

    MAPS = ("clusters", *_BY_ENDMEMBER, *_BY_PIXEL)
    """The names of its maps. It is not asked unless one of them is wanted."""

    @property
    def comments(self) -> dict[str, str]:
        """What the user should know of some of its maps."""
        return dict.fromkeys(_BY_ENDMEMBER[1:], LEFT_OUT)

    def rows(
        self,
        settings: Settings,
        scene: Scene,
        probabilities: np.ndarray | None,
        threads: int,
        has_amounts: bool = True,
    ) -> dict[str, np.ndarray]:
        """Each map, as (P,) or (P, endmember). `probabilities` (P, J) are those of the classes."""
        pixels, size = scene.pixels, len(scene.pixels.outside)
        logits = self._cluster_logits(settings, pixels, probabilities is None, threads)
        shape = size, len(self.endmembers)
        maps: dict[str, np.ndarray] = {name: np.empty(shape, np.float32) for name in _BY_ENDMEMBER}
        maps |= {name: np.empty(size, np.float32) for name in _BY_PIXEL}
        clusters, coordinates = np.empty(size, np.int32), span_of(self.endmembers.values)[1]
        is_lit, n_bands = _lit(self.endmembers), int(self.endmembers[0].count())

        def fill(chunk: slice) -> None:
            shares = softmax_rows(own := logits(chunk))
            clusters[chunk] = shares.argmax(1)
            if probabilities is not None:
                interaction, mapped = self.means["interaction"], probabilities[chunk].argmax(1)
                if self.has_subtypes:
                    clusters[chunk] = (own.T + np.log(interaction + 1e-300)[mapped]).argmax(1)
                shares = given_classes(shares, probabilities[chunk], interaction)
                if not self.has_subtypes:
                    clusters[chunk] = shares.argmax(1)
            if not has_amounts:
                return
            amounts, covariances = self._amounts(pixels, chunk, shares)
            mean, sd, *brightness = abundance_moments(amounts, covariances, is_lit)
            inside, outside = pixels.inside[chunk], pixels.outside[chunk]
            gaps = inside - amounts @ coordinates
            residual = np.sqrt((np.vecdot(gaps, gaps) + outside) / n_bands)
            power = (np.vecdot(inside, inside) + outside) / n_bands
            missed = self.misfit_doubt * residual / np.sqrt(power + 1e-300)
            sd = np.minimum(np.hypot(self.widening * sd, missed[:, None]), 0.5)
            ends = (mean - HIGH_SCORE * sd).clip(0), (mean + HIGH_SCORE * sd).clip(max=1)
            found = mean, sd, *ends, *brightness, residual
            for rows, values in zip(maps.values(), found, strict=True):
                rows[chunk] = values

        map_chunks(fill, size, threads, AT_ONCE)
        return {"clusters": clusters} | (maps if has_amounts else {})

    def _measured(self, pixels: Projected, chunk: slice) -> tuple[np.ndarray, ...]:
        """Each pixel's scale (n,), and in that unit: its estimates (n, R), the weights of the
        errors' shapes, and the usual brightness with its variance (2, n)."""
        errors, sizes = self.errors, ErrorSizes(*(self.means[n] for n in ErrorSizes._fields))
        own = errors.measure(pixels.unmixing[chunk], pixels.outside[chunk])
        (_, factor, spread), scale = errors.variances(own, sizes), own.scale
        weights = errors.weights(own, sizes, factor) / scale[:, None] ** 2
        totals = np.array([errors.brightness / scale, spread / scale**2])
        return scale, own.estimates / scale[:, None], weights, totals

    def _cluster_logits(
        self, settings: Settings, pixels: Projected, is_alone: bool, threads: int
    ) -> Callable[[slice], np.ndarray]:
        """Gives (K, n) for some rows. Clusters without classes hear the amounts and neighbours."""
        features, means = self.features(pixels.whitened, pixels.principal, pixels.valid), self.means
        centres, count = means["feature_means"], features.shape[1]
        if "feature_covariance" not in means:
            spread = means["feature_variances"][:, :, None] * np.eye(count)
        else:
            spread = means["feature_covariance"].reshape(-1, count, count)
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(spread)))
        degrees = TAIL_DEGREES if settings.heavy_tails else np.inf

        def by_features(chunk: slice) -> np.ndarray:
            return feature_logits(features[chunk], centres, whitening, degrees)

        if not is_alone:
            return by_features
        logits = np.empty((len(centres), len(features)), np.float32)
        diagonals = np.einsum("jrr->jr", self.errors.shapes)
        prior = np.array(means["cluster_means"]), np.sqrt(means["cluster_variances"])

        def fill(chunk: slice) -> None:
            _, estimates, weights, _ = self._measured(pixels, chunk)
            data = collapsed_data(estimates, weights @ diagonals, *self.sparsity)
            logits[:, chunk] = by_features(chunk)
            logits[:, chunk] += collapsed_evidence(data, *prior, self.sparsity[0])

        map_chunks(fill, len(features), threads)
        if beta := float(means.get("beta_clusters", settings.beta_clusters or 0)):
            add_neighbours(logits, pixels.valid, beta, settings.neighbours or 8)
        return lambda chunk: logits[:, chunk]

    def _amounts(
        self, pixels: Projected, chunk: slice, clusters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Their posterior means (n, R) and covariances, given the `clusters`' probabilities."""
        scale, amounts, weights, totals = self._measured(pixels, chunk)
        centres, variances = self.means["cluster_means"], self.means["cluster_variances"]
        # One normal with the moments of the pixel's clusters stands in for their mixture.
        centre = clusters @ centres
        variance = clusters @ variances + (clusters @ centres**2 - centre**2).clip(0)
        covariances = np.tensordot(weights, self.errors.shapes, 1)
        propagate(amounts, covariances, totals, np.array([centre, variance]), *self.sparsity)
        covariances *= scale[:, None, None] ** 2
        return amounts.clip(1e-12) * scale[:, None], covariances


def _lit(endmembers: xr.DataArray) -> np.ndarray:
    """(E,): false for shade."""
    return np.nan_to_num(endmembers.values).any(1)


@dataclass(frozen=True)
class Unmixing:
    """What these levels observe of one scene. It does not depend on the priors."""

    endmembers: xr.DataArray
    errors: ErrorShapes
    pixels: Projected
    clustering: Clustering
    class_ids: np.ndarray | None

    @classmethod
    def of(
        cls, settings: Settings, basis: Basis, scene: Scene, probabilities: np.ndarray | None
    ) -> "Unmixing":
        """With class `probabilities` (P, J), the clusters are the classes' sub-types."""
        clustering = Clustering.of(settings, scene, len(basis.endmembers), None)
        total = settings.n_clusters
        if probabilities is not None and not 0 < (total or 0) < probabilities.shape[1]:
            assert clustering.rows is not None
            guess = find_subtypes(clustering.rows, probabilities, total)
            clustering = replace(clustering, n_clusters=len(guess.means), guess=guess)
        assert basis.errors
        ids = scene.labels.ids if scene.labels else None
        return cls(basis.endmembers, basis.errors, scene.pixels, clustering, ids)

    @property
    def n_clusters(self) -> int:
        return self.clustering.n_clusters

    @staticmethod
    def prior_names(settings: Settings, has_classes: bool) -> Collection[str]:
        spread = "feature_variances" if settings.covariance == "diagonal" else "feature_covariance"
        names = ["feature_means", spread, *MIXTURE_PRIORS]
        return [*names, "interaction" if has_classes else "beta_clusters"]

    def declare(self, spec: Spec, classes: TensorVariable | None) -> None:
        """In the current model, on every pixel. A field of `classes` has ``cut=["clusters"]``."""
        self._declare_terms(spec, classes)
        pixels, amounts = self.pixels, pm.modelcontext(None)["amounts"]
        gaps = pixels.inside - amounts @ span_of(self.endmembers.values)[1]
        squares = ((gaps**2).sum(1) + pixels.outside) / int(self.endmembers[0].count())
        pm.Deterministic("residual", squares**0.5, dims="pixel")

    def _declare_terms(self, spec: Spec, classes: TensorVariable | None) -> None:
        clusters = self.clustering.declare(spec, classes, self.pixels.valid)
        pixels = self.errors.measure(self.pixels.unmixing, self.pixels.outside)
        names, is_lit = self.endmembers["endmember"].values, _lit(self.endmembers)
        observe_mixture(clusters, self.errors, pixels, names, is_lit, spec.priors)
        remember(endmembers=self.endmembers)

    def sample(
        self,
        spec: Spec,
        probabilities: np.ndarray | None,
        schedule: Schedule,
        starts: Sequence[dict] | None,
        fewest: int,
    ) -> Sampled:
        """At least `fewest` draws of the shared parameters, from a sample of the pixels.

        Its ``watched_pixel`` are flat positions in the scene. `starts` are an earlier run's
        `last_states`.
        """
        features = self.clustering.rows
        assert features is not None
        grid = sampled_rows(self.pixels.valid, features, WINDOW if probabilities is None else 1)
        if grid.shape[1] == len(self.endmembers):
            # The rows (pixel, endmember) would have the grid's own shape, and pass for it.
            grid = np.pad(grid, [(0, 0), (0, 1)], constant_values=-1)
        rows = grid[valid := grid >= 0]
        clustering = replace(self.clustering, rows=features[rows])
        part = replace(self, pixels=self.pixels.gather(valid, rows), clustering=clustering)
        with pm.Model(model=None) as model:
            classes = None
            if probabilities is not None:
                add_dims(y=len(grid), x=grid.shape[1], class_id=self.class_ids)
                # Sub-types describe the classes as they are mapped.
                mapped = probabilities[grid].argmax(-1)
                unary = np.log(np.eye(probabilities.shape[1]) + 1e-12)[mapped]
                options = {"mask": ~valid, "dims": ("y", "x")}
                classes = Potts("classes", unary, cut=["clusters"], renumber=False, **options)
            part._declare_terms(spec, classes)
        prepare = partial(prepared_starts, starts)
        sampled = sample_model(model, schedule, spec.preset, fewest=fewest, prepare=prepare)
        run = sampled.run
        places = np.flatnonzero(self.pixels.valid)[grid.ravel()[run.posterior["watched_pixel"]]]
        kept = run.posterior.drop_vars(["class_areas", "watched_probabilities"], errors="ignore")
        run.posterior = kept.assign_coords(watched_pixel=places)
        run.agreement = run.agreement[[n for n in run.agreement if "clusters" in str(n)]]
        run.maps, run.summarised, run.notes = xr.Dataset(), [TOKEN], []
        return sampled

    def fitted(self, spec: Spec, run: Run) -> Unmixer:
        """From the draws of `sample`, or from those of a model that holds `declare`'s variables."""
        names = self.prior_names(spec.settings, self.class_ids is not None)
        draws = {name: run.posterior[name].values for name in names if name in run.posterior}
        # Two chains' clusters may differ, and their average would be neither's.
        means = {
            name: np.asarray(x.mean((0, 1)) if name in ErrorSizes._fields else x[0].mean(0))
            for name, x in draws.items()
        }
        features, has_subtypes = self.clustering.features, self.clustering.guess is not None
        assert features
        sparsity, roughness = (ABSENT_SHARE, ABSENT_SD), (1 - self.errors.fit) ** 2
        doubts = 1 + ROUGH_WIDENING * roughness, roughness
        return Unmixer(
            self.endmembers, features, self.errors, means, sparsity, *doubts, has_subtypes
        )
