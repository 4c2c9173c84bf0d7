"""Gibbs sweeps over a scene's fields and abundances, while the shared parameters go through a
run's draws. It maps the paper's model, and those with its shape, from arrays alone."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from custom_steps.toolkit import (
    FieldMoves,
    LatentMoves,
    Lattice,
    Term,
    as_logits,
    diagonal_term,
    full_term,
    rows_term,
    scaled,
    table_term,
    total_logits,
)
from custom_steps.toolkit import label_kernels as kernels
from pymc_hb.errors import InputError
from pymc_hb.inference.matching import most_voted
from pymc_hb.inference.summaries import add_moments, add_votes
from pymc_hb.models.low_level import TAIL_DEGREES
from pymc_hb.models.mixing import shares_of
from pymc_hb.scene.projection import Projected, span_of
from pymc_hb.settings import Settings

Draw = Mapping[str, np.ndarray]


@dataclass
class Sweep:
    """The pixels' values after a sweep."""

    clusters: np.ndarray
    latent: np.ndarray
    classes: np.ndarray
    beliefs: np.ndarray | None
    """(P, J): the probabilities that the classes were drawn from."""
    moves: tuple[FieldMoves, FieldMoves]
    """Of the clusters, and of the classes."""


@dataclass
class Replay:
    settings: Settings
    lattice: Lattice
    observed: np.ndarray
    """(P, R): the pixels' coordinates in the endmembers' span, as `mixing` (R, R) holds theirs."""
    mixing: np.ndarray
    features: np.ndarray | None
    unary: Callable[[Draw], np.ndarray] | None
    """The classes' logits (P, J) or (1, J), with any labels in them. None without classes."""

    def _evidence(self, draw: Draw, latent: np.ndarray) -> list[Term]:
        """What each pixel's data says of its cluster."""
        settings, terms = self.settings, []
        if self.features is not None:
            means, variances = draw["feature_means"], draw.get("feature_variances")
            if variances is not None and not settings.heavy_tails:
                constant = -np.log(variances).sum(1) / 2
                terms.append(diagonal_term(self.features, means, np.sqrt(variances), constant))
            else:
                size, nu = means.shape[1], TAIL_DEGREES if settings.heavy_tails else np.inf
                spread = draw["feature_covariance"] if variances is None else _diagonal(variances)
                whitening = np.linalg.inv(np.linalg.cholesky(spread.reshape(-1, size, size)))
                terms.append(full_term(self.features, means, np.tril(whitening), nu))
        if settings.abundance_evidence:
            means, sd = draw["cluster_means"], np.sqrt(draw["cluster_variances"])
            constant = -(np.log(sd) + bool(settings.brightness) * log_ndtr(means / sd)).sum(1)
            terms.append(diagonal_term(latent, means, sd, constant))
        return terms

    def _fields(self, now: Sweep, draw: Draw, tuning: bool, rng: np.random.Generator) -> None:
        settings, (lower, upper), count = self.settings, now.moves, len(draw["cluster_means"])
        evidence, power = self._evidence(draw, now.latent), settings.tempering or 0
        beta = float(draw.get("beta_clusters", settings.beta_clusters))  # type: ignore[arg-type]
        if self.unary is None:
            lower(now.clusters, [scaled(term, power) for term in evidence], beta, rng, tuning)
            return
        table, beta = np.log(draw["interaction"].clip(1e-300)), beta * tuning
        given_class = [table_term(table, now.classes), *evidence]
        is_summed = bool(settings.sum_out and power and not beta)

        def summed_out(logits: np.ndarray, pixels: np.ndarray) -> None:
            kernels.exponentiate(weights := total_logits(evidence, pixels, count))
            kernels.add_log(logits, np.exp(table).clip(1e-18).astype("f4") @ weights, power)

        terms = [rows_term(as_logits(self.unary(draw)))]
        if is_summed:
            terms.append(summed_out)
        else:
            lower(now.clusters, given_class, beta, rng, tuning)
            terms += [scaled(table_term(table.T, now.clusters), power)] if power else []
        pull = float(draw.get("beta_classes", settings.beta_classes))  # type: ignore[arg-type]
        # A move of whole groups is not tried with the clusters summed out.
        upper(now.classes, terms, pull, rng, tuning and not is_summed, kept=now.beliefs)
        if is_summed:
            lower(now.clusters, given_class, 0, rng, tuning)

    def _start(self, draw: Draw, latent: np.ndarray) -> Sweep:
        """Each pixel takes the cluster that its data favours, and then the class."""
        sites, count = self.lattice.sites, len(draw["cluster_means"])
        clusters = total_logits(self._evidence(draw, latent), sites, count).argmax(0).astype("i4")
        lower = FieldMoves(self.lattice, count, tries_groups=self.unary is None)
        if self.unary is None:
            return Sweep(clusters, latent, clusters, None, (lower, lower))
        table = np.log(draw["interaction"].clip(1e-300))
        classes = (self.unary(draw) + (self.settings.tempering or 0) * table.T[clusters]).argmax(1)
        beliefs = np.empty((len(sites), len(table)), "f4")
        upper = FieldMoves(self.lattice, len(table))
        return Sweep(clusters, latent, classes.astype("i4"), beliefs, (lower, upper))

    def chain(self, draws: Draw, tune: int, rng: np.random.Generator) -> Iterator[Sweep]:
        """The one `Sweep`, changed in place, after each of one chain's `draws` (draw, ...)."""
        moves, count = LatentMoves(bool(self.settings.brightness)), len(draws["cluster_means"])
        # Fields remember their burn-in: under one draw, they would settle into its quirks.
        draw = {name: values.mean(0) for name, values in draws.items()}
        now = self._start(draw, moves.least_squares(self.observed, self.mixing))
        for sweep in range(-tune, count):
            if sweep > -tune or not tune:
                draw = {name: values[sweep % count] for name, values in draws.items()}
            self._fields(now, draw, sweep < 0, rng)
            likelihood = self.observed, self.mixing, float(draw["noise_variance"])
            prior = draw["cluster_means"], _diagonal(1 / draw["cluster_variances"])
            now.latent = moves(now.latent, now.clusters, likelihood, prior, rng, sweep < 0)[0]
            if sweep >= 0:
                yield now


def _diagonal(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * np.eye(rows.shape[1])


QUICK_DRAWS, QUICK_TUNE, WEAK_PULL = 20, 4, 1.0
"""A field whose edges pull a pixel by less than that forgets its start in a few sweeps."""
_NEEDED = {"cluster_means", "cluster_variances", "noise_variance"}


def draws_to_replay(draws: Draw, settings: Settings, tune: int, full: bool) -> tuple[Draw, int]:
    """Of a run's `draws` (chain, draw, ...), those that a scene goes through, and its burn-in."""
    if missing := sorted(_NEEDED - draws.keys()):
        raise InputError(f"The run has no draws of {', '.join(missing)}: its model was changed.")
    beta = np.max(draws.get("beta_classes", settings.beta_classes))  # type: ignore[arg-type]
    if full or settings.tempering or beta * settings.neighbours > WEAK_PULL:
        return draws, tune
    # The clusters of two chains need not match, but the weights of the evidence do.
    pooled = {name: values[:1] for name, values in draws.items()}
    if (weights := draws.get("evidence_weights")) is not None:
        pooled["evidence_weights"] = weights.reshape(1, -1, *weights.shape[2:])
    kept = {n: np.linspace(0, x.shape[1] - 1, QUICK_DRAWS).astype(int) for n, x in pooled.items()}
    return {name: values[:, kept[name]] for name, values in pooled.items()}, QUICK_TUNE


def _of_latent(latent: np.ndarray, is_lit: np.ndarray, has_brightness: bool) -> Draw:
    """As the model's deterministics have them."""
    if not has_brightness:
        return {"latent": latent, "abundances": latent}
    brightness = latent @ np.ones(latent.shape[1])
    shares = shares_of(latent, brightness, is_lit)
    return {"latent": latent, "abundances": shares, "brightness": brightness}


def replayed_maps(
    settings: Settings,
    pixels: Projected,
    endmembers: np.ndarray,
    features: np.ndarray | None,
    unary: Callable[[Draw], np.ndarray] | None,
    draws: Draw,
    tune: int,
    seed: Sequence[int],
    counted: np.ndarray,
    averages: bool = True,
) -> dict[str, np.ndarray]:
    """A row for each pixel, by the map's name. ``class_areas`` counts those that are `counted`.

    Class probabilities are the mean of the conditionals if it `averages`, and else of the draws.
    """
    mixing, is_lit = span_of(endmembers)[1], np.nan_to_num(endmembers).any(1)
    lattice = Lattice(pixels.valid.shape, settings.neighbours, ~pixels.valid)
    replay = Replay(settings, lattice, np.ascontiguousarray(pixels.inside), mixing, features, unary)
    votes = np.zeros((draws["cluster_means"].shape[2], lattice.size), np.uint32)
    moments: dict[str, np.ndarray] = {}
    count, areas, beliefs = 0, [], np.zeros(1, np.float32)
    for chain in range(len(draws["cluster_means"])):
        own = {name: values[chain] for name, values in draws.items()}
        for sweep in replay.chain(own, tune, np.random.default_rng([*seed, chain])):
            count += 1
            add_votes(sweep.clusters, 0, votes)
            for name, rows in _of_latent(sweep.latent, is_lit, bool(settings.brightness)).items():
                mean, scatter = moments.setdefault(name, np.zeros((2, *rows.shape)))
                add_moments(rows.ravel(), count, mean.ravel(), scatter.ravel())
            if sweep.beliefs is not None:
                one_hot = np.eye(sweep.beliefs.shape[1], dtype=np.float32)
                beliefs = beliefs + (sweep.beliefs if averages else one_hot[sweep.classes])
                areas.append(np.bincount(sweep.classes[counted], minlength=len(one_hot)))
    errors = pixels.inside - moments.pop("latent")[0] @ mixing
    squares = (np.vecdot(errors, errors) + pixels.outside) / np.isfinite(endmembers[0]).sum()
    maps = {"clusters": most_voted(votes), "residual": np.sqrt(squares)}
    for name, (mean, scatter) in moments.items():
        spread = "abundance_sd" if name == "abundances" else f"{name}_sd"
        maps |= {name: mean, spread: np.sqrt(scatter / count)}
    if areas:
        maps |= {"class_probabilities": beliefs / count, "class_areas": np.array(areas)}
    return maps
