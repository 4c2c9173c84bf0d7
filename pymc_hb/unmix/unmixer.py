"""The clusters and abundances of the default models. They follow the classes.

The pipeline knows `Unmixing` and `Unmixer` by their public methods alone.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from custom_steps import Potts
from pymc_hb.model.fields import add_dims
from pymc_hb.model.mixing import observe_projection
from pymc_hb.runs.run import Run
from pymc_hb.sampling.pooling import ABUNDANCE_SD
from pymc_hb.sampling.replayed_maps import draws_to_replay, replayed_maps
from pymc_hb.sampling.rounds import sample_model
from pymc_hb.saved import Saved
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.scene import Scene
from pymc_hb.settings import Schedule, Settings
from pymc_hb.spec import Spec
from pymc_hb.spectra.features import Features
from pymc_hb.spectra.projection import Projected
from pymc_hb.unmix.clusters import Clustering
from pymc_hb.unmix.starting import guess_amounts

SAMPLE_PIXELS = 4000


@dataclass(frozen=True)
class Unmixer(Saved):
    """What was learnt, as arrays."""

    endmembers: xr.DataArray
    features: Features
    draws: dict[str, np.ndarray]
    tune: int

    MAPS = ("clusters", "abundances", "abundance_sd", "brightness", "brightness_sd", "residual")
    """The names of its maps. It is not asked unless one of them is wanted."""

    @property
    def comments(self) -> dict[str, str]:
        """What the user should know of some of its maps."""
        return {"abundance_sd": ABUNDANCE_SD}

    def rows(
        self,
        settings: Settings,
        scene: Scene,
        probabilities: np.ndarray | None,
        seed: Sequence[int],
        threads: int,
    ) -> dict[str, np.ndarray]:
        """Each map, as (P,) or (P, endmember). `probabilities` (P, J) are those of the classes."""
        pixels = scene.pixels
        features = self.features(pixels.whitened, pixels.principal, pixels.valid)
        logits = None if probabilities is None else np.log(probabilities + 1e-12)
        found = replayed_maps(
            replace(settings, beta_classes=0),
            pixels,
            self.endmembers.values,
            features,
            None if logits is None else lambda _: logits,
            self.draws,
            self.tune,
            seed,
            np.empty(0, int),
        )
        return {name: found[name] for name in self.MAPS}


@dataclass(frozen=True)
class Unmixing:
    """What these levels observe of one scene. It does not depend on the priors."""

    endmembers: xr.DataArray
    pixels: Projected
    clustering: Clustering
    class_ids: np.ndarray | None

    @classmethod
    def of(
        cls, settings: Settings, basis: Basis, scene: Scene, classes: np.ndarray | None
    ) -> "Unmixing":
        """`classes` (P,) holds the class of each pixel that the clusters start from, or -1."""
        clustering = Clustering.of(settings, scene, len(basis.endmembers), classes)
        return cls(basis.endmembers, scene.pixels, clustering, scene.labels and scene.labels.ids)

    @property
    def n_clusters(self) -> int:
        return self.clustering.n_clusters

    @staticmethod
    def prior_names(settings: Settings, has_classes: bool) -> Collection[str]:
        spread = "feature_variances" if settings.covariance == "diagonal" else "feature_covariance"
        names = ["feature_means", spread, "cluster_means", "cluster_variances", "noise_variance"]
        return [*names, "interaction" if has_classes else "beta_clusters"]

    def declare(self, spec: Spec, classes: TensorVariable | None) -> None:
        """In the current model, on every pixel. A field of `classes` has ``cut=["clusters"]``."""
        clusters, start, guess = (
            self.clustering.declare(spec, classes, self.pixels.valid),
            self.clustering,
            None,
        )
        if start.guess and start.rows is not None:
            guess = guess_amounts(
                self.pixels, self.endmembers.values, start.rows, start.guess.means
            )
        observe_projection(clusters, self.pixels, self.endmembers, True, spec.priors, guess)

    def sample(
        self,
        spec: Spec,
        probabilities: np.ndarray | None,
        schedule: Schedule,
        starts: Sequence[dict] | None,
    ) -> Run:
        """Draws of the shared parameters. The run's maps are not used.

        Its ``watched_pixel`` are flat positions in the scene. `starts` are an earlier run's
        `last_states`.
        """
        part, rows = self, np.arange(len(self.pixels.inside))
        with pm.Model(model=None) as model:
            classes = None
            if probabilities is not None:
                rows = np.sort(np.random.default_rng(0).permutation(rows)[:SAMPLE_PIXELS])
                pixels = self.pixels.gather(np.ones((len(rows), 1), bool), rows)
                clustering = replace(self.clustering, rows=self.clustering.rows[rows])  # type: ignore[index]
                part = replace(self, pixels=pixels, clustering=clustering)
                add_dims(y=len(rows), x=1, class_id=self.class_ids)
                unary = np.log(probabilities[rows, None] + 1e-12)
                classes = Potts("classes", unary, cut=["clusters"], renumber=False, dims=("y", "x"))
            part.declare(spec, classes)
        run = sample_model(model, schedule, spec.preset, starts)
        if probabilities is not None:
            places = np.flatnonzero(self.pixels.valid)[rows][run.posterior["watched_pixel"]]
            kept = run.posterior.drop_vars(["class_areas", "watched_probabilities"])
            run.posterior = kept.assign_coords(watched_pixel=places)
            run.agreement = run.agreement[[n for n in run.agreement if "clusters" in str(n)]]
        return run

    def fitted(self, spec: Spec, run: Run) -> Unmixer:
        """From the draws of `sample`, or from those of a model that holds `declare`'s variables."""
        names = [
            n for n in self.prior_names(spec.settings, bool(run.interaction)) if n in run.posterior
        ]
        draws = {name: run.posterior[name].values for name in names}
        settings = replace(spec.settings, beta_classes=0)
        draws, tune = draws_to_replay(draws, settings, run.settings["tune"], False)  # type: ignore[assignment]
        assert self.clustering.features
        return Unmixer(self.endmembers, self.clustering.features, draws, tune)
