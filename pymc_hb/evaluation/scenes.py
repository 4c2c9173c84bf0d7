"""Synthetic scenes, made as in the paper, in which everything to be estimated is known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pymc_hb.errors import InputError

GRANULARITY = 2.0
PIXELS_PER_SWEEP = 400
SWEEP_LIMITS = 5, 100
MAP_ATTEMPTS = 20
CANDIDATES_PER_CLUSTER = 3
VALUES_PER_STRIP = 2**20


@dataclass(frozen=True, eq=False)
class Scene:
    """An image and the truth behind it."""

    image: np.ndarray
    """(H, W, d) float32."""
    endmembers: np.ndarray
    """(R, d)."""
    abundances: np.ndarray
    """(H, W, R), on the simplex."""
    clusters: np.ndarray
    """(H, W), from 0."""
    classes: np.ndarray
    """(H, W), from 1."""
    labels: np.ndarray
    """(H, W): the classes in the top quarter, 0 elsewhere."""


def synthetic_scene(
    shape: tuple[int, int],
    n_endmembers: int,
    n_clusters: int,
    n_classes: int,
    *,
    n_bands: int = 413,
    library: ArrayLike | None = None,
    snr: float = 30,
    concentration: float = 50,
    seed: int = 0,
) -> Scene:
    """Draw a Potts map of clusters, Dirichlet abundances in each, and their noisy mixture.

    Cluster k belongs to class ``k % n_classes + 1``. The map is drawn again until each cluster
    has a tenth of an even share of the labels, which a very small scene may fail to reach.

    Parameters
    ----------
    shape : (H, W)
    n_endmembers, n_clusters, n_classes : int
    n_bands : int
        A library with another number of bands is interpolated, by band index.
    library : array (N, bands), optional
        Spectra, of which the first `n_endmembers` are mixed. By default smooth made-up ones.
    snr : float
        The power of the signal over that of the white noise, in dB.
    concentration : float
        Abundances are Dirichlet(concentration · the cluster's mean). Lower values overlap more.
    seed : int
    """
    if len(shape) != 2 or min(shape) < 1:
        raise InputError(f"shape must be (rows, columns), got {shape}.")
    if not 1 <= n_classes <= n_clusters:
        raise InputError(f"n_classes must be from 1 to n_clusters, {n_clusters}, got {n_classes}.")
    if not 2 <= n_endmembers <= n_bands:
        raise InputError(f"n_endmembers must be from 2 to n_bands, {n_bands}, got {n_endmembers}.")
    if not concentration > 0:
        raise InputError(f"concentration must be positive, got {concentration}.")
    # Separate streams, so that another library or noise level leaves the maps as they are.
    for_spectra, for_map, for_abundances, for_noise = np.random.default_rng(seed).spawn(4)
    if library is None:
        endmembers = _smooth_spectra(n_endmembers, n_bands, for_spectra)
    else:
        endmembers = _library_spectra(library, n_endmembers, n_bands)
    labelled_rows = -(-shape[0] // 4)
    clusters = _cluster_map(shape, n_clusters, labelled_rows, for_map)
    abundances = np.empty((*shape, n_endmembers))
    for k, mean in enumerate(_cluster_means(n_clusters, n_endmembers, for_abundances)):
        members = clusters == k
        abundances[members] = for_abundances.dirichlet(concentration * mean, members.sum())
    classes = clusters % n_classes + 1
    labels = np.where(np.arange(shape[0])[:, None] < labelled_rows, classes, 0)
    image = _noisy_mixture(abundances, endmembers, snr, for_noise)
    return Scene(image, endmembers, abundances, clusters, classes, labels)


def _smooth_spectra(count: int, n_bands: int, rng: np.random.Generator) -> np.ndarray:
    """Reflectances (count, n_bands) in (0, 1): broad bumps and dips on a level."""
    position, size = np.linspace(0, 1, n_bands), (count, 8, 1)
    centres, widths = rng.uniform(0, 1, size), rng.uniform(0.03, 0.2, size)
    bumps = rng.normal(0, 0.8, size) * np.exp(-0.5 * ((position - centres) / widths) ** 2)
    return 1 / (1 + np.exp(0.7 - bumps.sum(1)))


def _library_spectra(library: ArrayLike, count: int, n_bands: int) -> np.ndarray:
    spectra = np.asarray(library, float)
    if spectra.ndim != 2 or len(spectra) < count:
        raise InputError(f"The library needs {count} spectra or more in rows, got {spectra.shape}.")
    if not np.isfinite(spectra[:count]).all():
        raise InputError("The library's spectra have missing values.")
    bands = np.arange(spectra.shape[1])
    wanted = np.linspace(0, bands[-1], n_bands)
    return np.array([np.interp(wanted, bands, spectrum) for spectrum in spectra[:count]])


def _cluster_map(
    shape: tuple[int, int], n_clusters: int, labelled_rows: int, rng: np.random.Generator
) -> np.ndarray:
    """A map with every cluster among the labels: no method could tell the class of another."""
    attempts = []
    for _ in range(MAP_ATTEMPTS):
        clusters = _potts_map(shape, n_clusters, rng)
        counts = np.bincount(clusters[:labelled_rows].ravel(), minlength=n_clusters)
        if counts.min() >= counts.mean() / 10:
            return clusters
        attempts.append((sorted(counts), clusters))
    return max(attempts, key=lambda attempt: attempt[0])[1]


def _potts_map(shape: tuple[int, int], n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Gibbs sweeps from a random map, stopped early: at equilibrium one cluster takes it all."""
    from custom_steps.toolkit import (
        Lattice,
        draw_labels,
        for_each_colour,
        neighbour_term,
        new_key,
        total_logits,
    )

    lattice = Lattice(shape)
    labels = rng.integers(n_clusters, size=lattice.size, dtype=np.int32)
    terms = [neighbour_term(lattice, labels, GRANULARITY)]

    def update(pixels: np.ndarray) -> None:
        logits = total_logits(terms, pixels, n_clusters)
        draw_labels(logits, pixels, new_key(rng), labels)

    # A region's area grows in step with the sweeps, so small scenes keep many regions.
    for _ in range(np.clip(lattice.size // PIXELS_PER_SWEEP, *SWEEP_LIMITS)):
        for_each_colour(lattice, True, update)
    return labels.reshape(shape)


def _cluster_means(n_clusters: int, n_endmembers: int, rng: np.random.Generator) -> np.ndarray:
    """(K, R): from a few uniform draws on the simplex, each the farthest from those before it.

    With no choice at all, two clusters of different classes would now and then coincide.
    """
    candidates = rng.dirichlet(np.ones(n_endmembers), CANDIDATES_PER_CLUSTER * n_clusters)
    distances = np.linalg.norm(candidates[:, None] - candidates, axis=-1)
    chosen = [0]
    while len(chosen) < n_clusters:
        chosen.append(int(distances[chosen].min(0).argmax()))
    return candidates[chosen]


def _noisy_mixture(
    abundances: np.ndarray, endmembers: np.ndarray, snr: float, rng: np.random.Generator
) -> np.ndarray:
    rows, n_bands = abundances.reshape(-1, len(endmembers)), endmembers.shape[1]
    power = np.sum((rows.T @ rows) * (endmembers @ endmembers.T)) / (len(rows) * n_bands)
    noise_sd = np.float32(np.sqrt(power / 10 ** (snr / 10)))
    image, step = np.empty((len(rows), n_bands), np.float32), max(1, VALUES_PER_STRIP // n_bands)
    for start in range(0, len(rows), step):
        strip = image[start : start + step]
        rng.standard_normal(dtype=np.float32, out=strip)
        strip *= noise_sd
        strip += rows[start : start + step] @ endmembers
    return image.reshape(*abundances.shape[:2], n_bands)
