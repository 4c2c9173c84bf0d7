"""What follows from each draw of the class model: held-out scores, areas and a few pixels."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.special import softmax

from pymc_hb.classify.evidence import OWN_CLASSIFIER
from pymc_hb.classify.posterior import ClassPosterior
from pymc_hb.classify.predictor import predictive_variance, whole_areas
from pymc_hb.classify.regression import CONSTANT, Regression
from pymc_hb.classify.sites import group_means, group_sums
from pymc_hb.classify.views import Layers, by_chunks, rows_of, weighted
from pymc_hb.inference.pooling import agreement_of
from pymc_hb.inference.run import Run
from pymc_hb.inference.summaries import watched_sites
from pymc_hb.scene.labels import unless_right

DRAWS = ("chain", "draw")
CHANCE_ERRORS, CHANCE_KAPPA, SHUFFLES = 2.5, 0.25, 200
"""Held-out labels beat chance by that many standard errors, or with that kappa."""


def sample_layers(posterior: ClassPosterior, rows: np.ndarray | None = None) -> Layers:
    """Of the scene's sample, or of other `rows`."""
    data = posterior.data
    rows = data.sample if rows is None else rows
    layers = rows_of(data.layers, rows)
    if own := data.training and data.training.classifier:
        layers[OWN_CLASSIFIER] = own.probabilities(posterior.scene.pixels.bands[rows])
    return layers


def _sample_variance(posterior: ClassPosterior) -> np.ndarray:
    """(n, 1): the predictive variance on the scene's sample. It needs the neighbours' odds."""
    scene, core, sample = posterior.scene, posterior.core, posterior.data.sample
    near = np.zeros_like(scene.valid)
    near.flat[np.flatnonzero(scene.valid)[sample]] = True
    near = ndimage.binary_dilation(near) & scene.valid
    rows = np.flatnonzero(near[scene.valid])
    odds = by_chunks(core.log_odds, sample_layers(posterior, rows), 1) + posterior.around[rows]
    return predictive_variance(odds, near, *core.variance)[np.searchsorted(rows, sample)]


def _moves(posterior: ClassPosterior, field: str, smoother: np.ndarray) -> np.ndarray:
    """(chain, draw, n, J): how each draw of a field moves what `smoother` (n, sites) estimates."""
    mean = posterior.beliefs[field].mean(0)
    draws = np.eye(mean.shape[1], dtype="f4")[posterior.draws[field].values] - mean.astype("f4")
    return np.moveaxis(np.tensordot(smoother.astype("f4"), draws, (1, 2)), 0, 2)


def _by_site(posterior: ClassPosterior, matrix: np.ndarray) -> np.ndarray:
    """A `matrix` that acts on the labelled landmarks, as one that acts on their sites."""
    return group_sums(matrix.T, posterior.training.sites.landmark_site).T


def _site_odds(posterior: ClassPosterior, regression: Regression) -> np.ndarray:
    """(G, J): each site's log odds from the other sites' classes, and from any old map."""
    marks = posterior.training.sites.landmark_site
    estimate = group_means(regression.held_out(regression.sites[marks]), marks)
    return posterior.sharpness * estimate + posterior.old_site_odds


def _held_out(posterior: ClassPosterior, run: Run) -> Run:
    """With each site's labels predicted from the other sites, which has a closed form."""
    regression, draws, sites = posterior.regression, posterior.draws, posterior.training.sites
    marks, count = sites.landmark_site, sites.n_classes
    estimate = _site_odds(posterior, regression)
    smoother = _by_site(posterior, group_means(regression.leaving_out, marks))
    odds = estimate + posterior.sharpness * _moves(posterior, "true_classes", smoother)
    beliefs = softmax(odds.astype("f4"), -1)
    rates = (np.asarray(draws.get(n, 0))[..., None] for n in ("confidence", "patch_error_rate"))
    right = posterior.right(*rates)
    hit = beliefs[:, :, sites.site, sites.given]
    chances = (right * hit + (1 - right) * (1 - hit) / (count - 1)).clip(1e-30)
    is_wrong = draws["true_classes"].values[..., sites.site] != sites.given

    some = watched_sites(len(sites.given))
    likelihood = unless_right(right[..., some], sites.given[some], count)
    judged = beliefs[:, :, sites.site[some]] * likelihood
    errors = 1 - judged[..., range(len(some)), sites.given[some]] / judged.sum(-1).clip(1e-30)
    by_site = np.moveaxis(group_sums(np.moveaxis(np.log(chances), 2, 0), sites.site), 0, 2)
    coords = {name: draws[name] for name in DRAWS} | {"held_out": np.arange(sites.size)}
    guesses, confusion = estimate.argmax(1)[sites.site], np.zeros((count, count))
    hits = guesses == sites.given
    np.add.at(confusion, (sites.given, guesses), sites.pixels)
    return replace(
        run,
        posterior=run.posterior.assign(
            wrong_label_share=(DRAWS, np.average(is_wrong, -1, sites.pixels)),
            watched_label_errors=((*DRAWS, "watched_label"), errors),
        ),
        log_likelihood=xr.Dataset({"labels": ((*DRAWS, "held_out"), by_site.astype("f4"))}, coords),
        held_out_score=float(np.average(np.log(chances.mean((0, 1))), weights=sites.pixels)),
        held_out_agreement=float(np.average(hits, weights=sites.pixels)),
        held_out_confusion=confusion.round().tolist(),
        at_chance=_is_at_chance(posterior),
    )


def _is_at_chance(posterior: ClassPosterior) -> bool:
    """Whether the labels as given fail to predict each other. Mended ones would always do."""
    sites = posterior.training.sites
    shares, marks = sites.given_shares, sites.landmark_site
    regression = replace(posterior.regression, sites=shares)
    guesses = _site_odds(posterior, regression).argmax(1)[sites.site]
    # Nothing else knows a class that has one site.
    is_fair = ((shares > 0).sum(0) > 1)[sites.given]
    if (count := is_fair.sum()) < 2:
        return False
    given, guesses = sites.given[is_fair], guesses[is_fair]
    chance = np.bincount(given, minlength=sites.n_classes)[guesses].mean() / count
    if np.mean(given == guesses) - chance > CHANCE_KAPPA * (1 - chance) or chance == 1:
        return False
    # A few wrong patches spoil the count of hits long before they spoil the map. The estimates
    # themselves tell more, against those of the same labels on other sites.
    smoother = _by_site(posterior, group_means(regression.leaving_out, marks))
    rng, shares = np.random.default_rng(0), shares - shares.mean(0)
    tables = np.array([shares, *(rng.permutation(shares) for _ in range(SHUFFLES))])
    own, *shuffled = (smoother @ tables * tables).sum((1, 2))
    return bool(own <= np.mean(shuffled) + CHANCE_ERRORS * np.std(shuffled))


def _share_errors(
    posterior: ClassPosterior, layers: Layers, mapped: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(chain, draw, J): the error in the classes' shares, which the map puts at `mapped` (J,).

    The process's mean over the scene is a weighted sum of the sites' indicators. Each site errs as
    much as it does when held out, and the map by as much as it differs from that mean.
    """
    regression, training = posterior.regression, posterior.training
    marks, shape = training.sites.landmark_site, posterior.draws["true_classes"].shape
    kernel = weighted(training.kernel(layers), regression.view_shares).mean(0)[: len(marks)]
    weights = (kernel + CONSTANT) @ regression.precision
    targets, even = posterior.targets, 1 / len(mapped)
    outside = sum(regression.weights[n] * (layers[n].mean(0) - even) for n in training.evidence)
    gap = even + outside + weights @ (targets - regression.mean[: len(marks)]) - mapped
    misses = group_sums(weights[:, None] * (targets - regression.held_out(targets)), marks)
    moves = _moves(posterior, "true_classes", _by_site(posterior, weights[None]))[:, :, 0]
    return moves + rng.normal(size=shape) @ misses + rng.normal(size=(*shape[:2], 1)) * gap


def summarised(posterior: ClassPosterior, run: Run, seed: int) -> tuple[Run, np.ndarray]:
    """The `run` with all that its diagnostics need, and the errors (chain, draw, J) of the shares.

    Its ``class_areas`` are centred on a sample of the scene, until the map has been made.
    """
    data, layers = posterior.data, sample_layers(posterior)
    odds, rng = posterior.sample_odds(layers), np.random.default_rng(seed)
    variance = _sample_variance(posterior)
    shares, some = softmax(odds / variance, 1).mean(0), watched_sites(len(odds))
    watched, moved, errors = rows_of(layers, some), odds[some], np.zeros(1)
    if data.training:
        regression, count = posterior.regression, len(data.training.sites.rows)
        kernel = weighted(data.training.kernel(watched), regression.view_shares)[:, :count]
        smoother = _by_site(posterior, (kernel + CONSTANT) @ regression.precision)
        moved = moved + posterior.sharpness * _moves(posterior, "true_classes", smoother)
        errors, run = _share_errors(posterior, layers, shares, rng), _held_out(posterior, run)
    if data.cells:
        weight, size = posterior.core.old_weight, len(data.cells.rows)
        moved = moved + weight * _moves(posterior, "cell_classes", data.cells.smoother(watched))
        if not data.training:
            errors = _moves(posterior, "cell_classes", np.full((1, size), 1 / size))[:, :, 0]
    draws = run.posterior.assign(
        class_areas=((*DRAWS, "class_id"), whole_areas(len(data.keys) * (shares + errors))),
        watched_probabilities=(
            (*DRAWS, "sample_pixel", "class_id"),
            softmax(moved / variance[some], -1),
        ),
    )
    assert posterior.scene.labels
    draws = draws.assign_coords(class_id=posterior.scene.labels.ids)
    chains = range(run.posterior.sizes["chain"])
    each = [posterior.of_chain(i).sample_odds(layers) for i in chains if len(chains) > 1]
    maps = [softmax(x / variance, 1).T for x in each]
    agreement = agreement_of("classes", maps, [1] * len(maps))
    return replace(run, posterior=draws, agreement=xr.Dataset(agreement)), errors
