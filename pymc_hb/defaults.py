"""Every constant that was tuned on real scenes. A run keeps a record of them.

Training reads them. Mapping reads only what a run has saved, so retuning leaves old runs alone.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # The learners.
    context_weight: float = 0.7
    """The prior mean of the context trees' weight in the stack."""
    pixel_weight: float = 0.65
    """The same for the pixel trees."""
    cluster_weight: float = 0.25
    """The same for the pixel clusters. The field clusters have half of it."""
    own_weight: float = 0.4
    """The same for the user's own evidence, whose prior is exponential."""
    few_bands: float = 6.5
    """With n bands, those means are multiplied by n / (n + this)."""
    weight_shape: float = 6.0
    """The shape of the weights' gamma priors. A few polygons must not move them far."""
    score_floor: float = 0.01
    """Added to a probability before its logarithm is taken, so that no learner has a veto."""
    training_labels: int = 3000
    """About as many labels train the learners."""
    calibration_labels: int = 700
    """About as many judge them."""
    edge_contrast: float = 16.0
    """Across an edge of this many times the usual contrast, neighbours pull with a power of 0.6."""
    edge_blur: float = 0.25
    """The most weight that a side's neighbour has in a pixel's probabilities, against its own."""
    district: tuple[float, float] = (6.0, 1.4)
    """The classes within about this many pixels are a prior, to this power times `edge_blur`."""

    # How labels err.
    confidence_prior: tuple[float, float] = (4, 1)
    patch_error_prior: tuple[float, float] = (1, 14)
    voted_patch_prior: tuple[float, float] = (1, 50)
    """In place of `patch_error_prior` where the labels have `many_strays`."""
    patch_discount: float = 0.85
    """A patch of n labels counts as n to the power of one less this."""
    rim_errors: float = 3.0
    """A label on a polygon's rim is wrong about this many times as often as one inside."""
    likeness: float = 0.5
    """A label that is this far from all other patches, as a share of the usual distance between
    classes, is judged at half strength."""
    vote_reach: float = 0.15
    """A patch's vote on another falls by e over this share of the usual distance between two."""
    vote_tail: float = 0.7
    """The power of a distance. Below 1, the nearest patches stand out and far ones still count."""
    vote_nearness: float = 0.1
    """The weight of the distance on the ground, against that between spectra."""
    vote_power: float = 1.4
    """The power of the votes' shares in the odds of a patch's class."""
    vote_error_rates: tuple[float, float] = (0.01, 0.25)
    """The shares of wrong patches among careful labels and among careless ones, in that vote."""
    careless: tuple[float, float] = (1.7, 1.5)
    """The prior log odds that the labels are careless, and the power of the votes in those odds."""
    spilling: tuple[float, float] = (0.2, 0.3)
    """The share of polygons that spill over an edge, and the share of such a rim that is wrong."""
    rim_power: float = 0.3
    """The labels on a rim are far from independent evidence that it spills."""
    many_strays: float = 0.1
    """With a larger share of strays, labels were not drawn as polygons."""
    patch_blocks: tuple[int, int] = (24, 10)
    """The side of the blocks that large areas are cut into, and that for points or many strays."""
    vote_pulls: tuple[float, ...] = (1.5, 1.0, 0.3, 0.5)
    """The prior weights of the votes on a stray: from 1, 3 and 7 pixels away, and of its likes."""

    # An old map.
    old_map_rounds: int = 4
    old_map_leaf: int = 40
    """The fewest pixels in a leaf of its trees, so that they cannot learn the map by heart."""
    old_map_sharpening: float = 1.5
    old_map_weight: float = 0.7
    """The weight of what the map says around a pixel, against 1 for what its trees say."""
    old_map_right: float = 0.8
    """The prior mean of the share of a class that has one of its codes."""
    cells_a_patch: float = 60.0
    """A patch of labels weighs as much as this many of the old map's cells."""
    change_threshold: float = 2.0
    """Standard deviations of two dates' log difference at which change is as likely as not."""

    # The clusters.
    clusters_a_class: int = 3
    labels_a_cluster: int = 15

    # The unmixing.
    absent_share: float = 0.25
    """The prior probability that a material is absent from a pixel."""
    absent_sd: float = 0.005
    """The size of the trace that an absent material leaves."""
    narrowest_cluster: float = 0.2
    """The least sd of a present material's share. A cluster's pixels share their errors."""
    white_misfit: float = 0.04
    """Of the misfit that was seen, this much is taken to have no direction."""
    rough_widening: float = 0.5
    """Intervals are this much wider if smooth curves do not explain the misfit at all."""
    most_impurity: float = 0.15
    impurity_by_misfit: float = 4.0
    """A pixel is pure if others' share is below this many times its misfit, and `most_impurity`."""


DEFAULTS = Constants()
