"""All that a fit works from, and all that a result keeps in memory beside its saved run."""

import warnings
import zlib
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm

from custom_steps import ApproximationWarning
from pymc_hb.classify.posterior import ClassData
from pymc_hb.classify.predictor import ClassPredictor
from pymc_hb.inference.context import attach, label_data, remember
from pymc_hb.inference.rounds import Sampled
from pymc_hb.models.clusters import Clustering
from pymc_hb.models.coupled import declare_coupled, given_classes
from pymc_hb.runs.predictor import Predictor
from pymc_hb.scene.basis import Basis
from pymc_hb.scene.inputs import Inputs
from pymc_hb.scene.memory import MemoryPlan
from pymc_hb.scene.scene import Scene
from pymc_hb.spec import Spec
from pymc_hb.unmix.cover import CoverDraws
from pymc_hb.unmix.unmixer import Unmixing


@dataclass
class Problem:
    """A fit fills it in from the top down. The cube is no longer needed."""

    spec: Spec
    basis: Basis
    scene: Scene
    inputs: Inputs
    """What it was read from, for the files, the library and the user's classifier."""
    notes: list[str] = field(default_factory=list)
    class_data: ClassData | None = None
    classes: ClassPredictor | None = None
    class_rows: dict[str, np.ndarray] = field(default_factory=dict)
    """What that predictor makes of the scene, by the map's name."""
    unmixing: Unmixing | Clustering | None = None
    """The default has an `Unmixing`. The other models declare their own mixing."""
    cover: CoverDraws | None = None
    variables: frozenset[str] = frozenset()
    """All that was declared from it, to tell if the model was changed since."""

    @property
    def kind(self) -> str:
        return self.spec.kind(self.scene.labels is not None)

    @property
    def has_class_model(self) -> bool:
        """Whether that model gives the classes, and not the clusters."""
        return bool(self.scene.labels and self.spec.settings.classifiers)

    @property
    def probabilities(self) -> np.ndarray | None:
        """(P, J): the class model's, if the levels below are to follow them."""
        return self.class_rows["class_probabilities"] if self.has_class_model else None

    def class_model(self) -> pm.Model:
        assert self.class_data
        with pm.Model(model=None) as model:
            self.class_data.declare(self.scene, self.spec)
        return model

    def pixel_model(self) -> pm.Model:
        """The clusters and abundances of every pixel, under its classes if it has any."""
        spec, scene, probabilities = self.spec, self.scene, self.probabilities
        with pm.Model(model=None) as model, warnings.catch_warnings():
            warnings.simplefilter("ignore", ApproximationWarning)
            if isinstance(self.unmixing, Clustering):
                declare_coupled(spec, scene, self.basis.endmembers, self.unmixing, probabilities)
            elif self.unmixing:
                classes = None
                if probabilities is not None:
                    classes = given_classes(spec, scene, probabilities)
                self.unmixing.declare(spec, classes)
            remember(grid=scene.grid)
        return model if self.has_class_model else self.attached_to(model)

    def with_labels_of(self, model: pm.Model) -> "Problem":
        """With the class model's labels as `pm.set_data` may have changed them."""
        data, labels, valid = self.class_data, self.scene.labels, self.scene.valid
        if not (data and data.training and labels):
            return self
        sites = data.training.sites
        given = label_data(model, labels.n_classes, len(sites.given))
        if given is None or (given == sites.given).all():
            return self
        index, places = labels.index.copy(), np.flatnonzero(valid)[sites.label_rows]
        for label in np.flatnonzero(given != sites.given):
            index.flat[places[label]] = given[label]
            if sites.patch[label] >= 0:
                index[labels.groups == sites.patch[label]] = given[label]
        training = replace(data.training, sites=replace(sites, given=given))
        scene = replace(self.scene, labels=labels.changed(index=index))
        return replace(self, scene=scene, class_data=replace(data, training=training))

    def attached_to(self, model: pm.Model) -> pm.Model:
        """The model, from which `sample` can then make the maps."""
        with model:
            attach(replace(self, variables=variables_of(model)))
        return model


def variables_of(model: pm.Model) -> frozenset[str]:
    """The names of its free variables, and of its other terms and its data with a mark."""
    shared = (x for x in model.named_vars.values() if hasattr(x, "get_value"))
    data = (f"{x.name} {zlib.crc32(np.array(x.get_value(), order='C'))} (given)" for x in shared)
    others = (f"{term.name} (given)" for term in (*model.observed_RVs, *model.potentials))
    return frozenset([*(rv.name for rv in model.free_RVs), *others, *data])


@dataclass(frozen=True)
class Memory:
    """What a result has beside its run, for its model, a refit or a prediction. It is not saved."""

    predictor: Predictor | None = None
    """The run's own, with the user's classifier if it has one."""
    model: pm.Model | None = None
    """None where a fit without labels sampled only some pixels, and has not declared them all."""
    problem: Problem | None = None
    pixels: Sampled | None = None
    """The chains of the clusters and the abundances."""
    tiled: tuple[Inputs, MemoryPlan] | None = None
    """A fit in tiles starts again from these."""
