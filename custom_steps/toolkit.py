"""The internal names that pymc_hb may use, beside the public ones. They are not for users."""

# ruff: noqa: F401
from custom_steps.compat import empty_trace, parameters_of
from custom_steps.distributions import Measured, SparseAmounts, StudentSquares
from custom_steps.factors.amounts import ClusteredAmounts, collapsed_data
from custom_steps.factors.clusters import GaussianClusters, diagonal_term, full_term
from custom_steps.factors.errors import StudentErrors
from custom_steps.factors.mixing import LinearMixing, split_product
from custom_steps.factors.observed_labels import NoisyLabelsFactor
from custom_steps.factors.potts import PottsFactor, table_term
from custom_steps.factors.structure import Structure
from custom_steps.graph.numpy_function import NumpyFunction
from custom_steps.graph.tables import label_axes
from custom_steps.graph.view import Overlay, State, initial_point
from custom_steps.kernels import labels as label_kernels
from custom_steps.kernels.amounts import collapsed_evidence
from custom_steps.kernels.caching import cached
from custom_steps.kernels.chunks import long_chunks, map_chunks
from custom_steps.kernels.vector_math import exp_negative, f32, inline, kernel, new_key
from custom_steps.lattice import DIRECTIONS, Lattice, edge_ends
from custom_steps.normaliser import is_random
from custom_steps.potts import n_labels_of
from custom_steps.simulation import (
    Term,
    as_logits,
    draw_labels,
    for_each_colour,
    neighbour_term,
    rows_term,
    total_logits,
)
from custom_steps.steps.assignment import approximations
from custom_steps.steps.labels import FieldMoves, LabelUpdate, scaled
from custom_steps.steps.latent import LatentMoves
from custom_steps.steps.start import k_means, partition, start_fields
from custom_steps.steps.swaps import is_same, renumbered
from custom_steps.traces import matching_order
