"""How a pixel's amounts are estimated, and the shapes that their errors have.

A material's spectrum varies from pixel to pixel. What of that lies outside the span of the
endmembers can be seen, and what lies inside passes for a change of abundances. Both are taken to
have one cause, so the first measures the second.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_hb.saved import Saved
from pymc_hb.scene.purest import clamped

WHITE_MISFIT = 0.04
"""Of the misfit that was seen, this much is taken to have no direction."""
CURVES = ((2, 2), (2, 4), (5, 4), (4, 8), (10, 8))
"""The kinds of smooth curve to try: the half-waves at which the power falls, and how fast."""


def unit_rows(rows: np.ndarray, order: int = 2) -> np.ndarray:
    """Each pixel then counts the same, however wild its values are."""
    lengths = np.linalg.norm(rows, order, axis=1, keepdims=True) if rows.size else np.ones(1)
    return rows / np.where(lengths > 0, lengths, 1)


def least_squares(endmembers: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """(d, R): generalised least squares, for errors with the covariance `metric`."""
    root = np.linalg.cholesky(metric)
    return np.linalg.solve(root.T, np.linalg.pinv(np.linalg.solve(root, endmembers.T).T))


def seen_misfit(endmembers: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (d, d), of trace 1, of what non-negative amounts leave; and those amounts."""
    metric = white = np.eye(sample.shape[1]) / sample.shape[1]
    floor = WHITE_MISFIT
    for _ in range(2):
        estimator = least_squares(endmembers, metric)
        amounts = clamped(sample @ estimator, estimator.T @ metric @ estimator)
        left = unit_rows(sample - amounts @ endmembers)
        metric = (1 - floor) * left.T @ left / len(left) + floor * white
    return metric, amounts


class Curves(NamedTuple):
    """Material r varies by `sizes[r]` times a random curve with the covariance `kernel`."""

    kernel: np.ndarray
    sizes: np.ndarray
    ratio: float
    """The curves' variance over that of the noise."""
    powers: np.ndarray
    axes: np.ndarray
    """The eigenvalues and eigenvectors of that variation outside the span."""
    fit: float = 0.0
    """From 0 to 1: how well it explains the misfit's covariance."""


def best_curves(
    endmembers: np.ndarray, powers: np.ndarray, outside: np.ndarray, misfits: np.ndarray
) -> Curves:
    """The likeliest kind for `misfits` (n, d - R) of length 1. `powers` (R,) are squared shares."""
    (n_bands, spare), seen = outside.shape, misfits.T @ misfits / len(misfits)
    orders = np.arange(1, max(n_bands, 2))
    waves = np.cos(np.pi * np.outer(orders, np.arange(n_bands) + 0.5) / max(n_bands, 2))
    levels = np.sqrt(np.square(endmembers).mean(1, keepdims=True)) + 0 * endmembers
    best, lowest = None, np.inf
    for sizes in (abs(endmembers), levels):
        products = (sizes.T * powers) @ sizes
        ratios = np.geomspace(1e-2, 1e6, 50) / np.diag(products).mean()
        for corner, slope in CURVES:
            kernel = (waves.T / (1 + (orders / corner) ** slope)) @ waves
            kernel /= np.diag(kernel).mean()
            strengths, axes = np.linalg.eigh(outside.T @ (kernel * products) @ outside)
            strengths, axes = strengths[::-1].clip(0), axes[:, ::-1]
            if spare < 2 or not seen.any():
                return Curves(kernel, sizes, ratios[25], strengths, axes)
            spectrum = 1 + np.outer(ratios, strengths)
            energies = (axes * (seen @ axes)).sum(0)
            losses = np.log(spectrum).sum(1) + spare * np.log((energies / spectrum).mean(1))
            if losses.min() < lowest - 0.003 * np.sqrt(spare):
                lowest, model = losses.min(), spectrum[losses.argmin()]
                # A sample of n adds about 1 / n to the square of its covariance.
                size = max(np.square(seen).sum() - 1 / len(misfits), 1 / spare)
                fit = min((model @ energies) ** 2 / (model @ model) / size, 1) ** 4
                best = Curves(kernel, sizes, ratios[losses.argmin()], strengths, axes, fit)
    assert best is not None
    return best


TAILS = 4
"""The degrees of freedom of a pixel's misfit. A pixel that fits badly is believed less."""
SMOOTH_AXES, MOST_SPECTRA = 12, 4000
SCALE_TO_VARIANCE = 1.5
"""A Student's t that is fitted to Gaussian values has a scale² this much below their variance."""


class Measures(NamedTuple):
    """All that the Unmixer needs of n pixels' spectra."""

    estimates: np.ndarray
    """(n, R): the amounts by generalised least squares, which may be negative."""
    rough: np.ndarray
    """(n, R): the same, made non-negative. They only say how large the errors are."""
    misfits: np.ndarray
    """(n, 3): squares of the smooth and the other misfit, and of the brightness from the usual."""
    scale: np.ndarray
    """(n,): the rough brightness."""

    def take(self, rows: Any) -> "Measures":
        return Measures(*(part[rows] for part in self))


class ErrorSizes(NamedTuple):
    """The sampled parameters of the errors, as numbers or as PyMC variables."""

    noise_variance: Any
    spectral_variation: Any
    brightness_variation: Any
    own_brightness_share: Any


@dataclass(frozen=True)
class ErrorShapes(Saved):
    """For R endmembers that are not shade. It is fixed before any sampling."""

    smooth_weights: np.ndarray
    """(m,): they make the misfits along the m smooth axes alike in size."""
    shapes: np.ndarray
    """(1 + 2 R, R, R): the estimates' covariance from unit noise, from each material's variation
    in shape, and from each one's in brightness."""
    typical: np.ndarray
    """(R, R): that covariance in a typical pixel, up to a factor."""
    gains: np.ndarray
    """(1 + R, 3): the variance that noise and the variation in shape give each kind of misfit."""
    counts: np.ndarray
    """(3,): how many squares each kind of misfit adds up. It is 0 if no band is left for it."""
    brightness: float
    """The usual sum of the amounts."""
    noise_guess: float
    """A variance, which gives the prior of the noise its unit."""
    fit: float
    """From 0 to 1: how well smooth curves explain the misfit."""

    def measure(self, projected: np.ndarray, outside: np.ndarray) -> Measures:
        """From spectra times the axes of `of`, and their squared distances (n,) from the span."""
        estimates, smooth = np.hsplit(projected.astype(float), [len(self.typical)])
        estimates, smooth = np.ascontiguousarray(estimates), smooth**2
        rough, gaps = clamped(estimates, self.typical), estimates.sum(1) - self.brightness
        misfits = np.c_[smooth @ self.smooth_weights, outside - smooth.sum(1), gaps**2]
        least = 1e-6 * self.noise_guess * self.gains[0] * self.counts
        scale = np.maximum(rough.sum(1), 0.05 * self.brightness)
        return Measures(estimates, rough, np.maximum(misfits, least), scale)

    def variances(self, pixels: Measures, sizes: ErrorSizes) -> tuple[list, Any, Any]:
        """Each (n,): the variances of the three kinds of misfit, the factor by which a pixel's own
        errors seem larger than is usual, and the variance of its true brightness."""
        noise, variation, spread, own = sizes
        powers, misfits = pixels.rough**2, pixels.misfits.T.copy()
        smooth, rough, in_sum = (
            noise * g[0] + variation**2 * (powers @ g[1:]) for g in self.gains.T
        )
        factor = (TAILS + misfits[0] / smooth) / (TAILS - 1 + self.counts[0])
        squared = (spread * self.brightness) ** 2
        shared, purity = squared * (1 - own), powers.sum(1) / pixels.scale**2
        total = factor * in_sum + squared * own * purity + shared
        # A brightness far from the usual, as in a shadow, must not bend the abundances.
        surprise = (TAILS + misfits[2] / total) / (TAILS + 1)
        beyond = (surprise - 2 + abs(surprise - 2)) / 2
        return [smooth, rough, total], factor, shared * surprise + beyond * (total - shared)

    def weights(self, pixels: Measures, sizes: ErrorSizes, factor: Any, xp: Any = np) -> Any:
        """(n, 1 + 2 R): how much of each of the `shapes` a pixel's covariance has."""
        noise, variation, spread, own = sizes
        powers, factor = pixels.rough**2, factor[:, None]
        own_variance = SCALE_TO_VARIANCE * spread**2 * own
        parts = [factor * noise, factor * variation**2 * powers, own_variance * powers]
        return xp.concatenate(parts, axis=1)

    @classmethod
    def of(cls, endmembers: np.ndarray, sample: np.ndarray) -> tuple["ErrorShapes", np.ndarray]:
        """For `endmembers` (E, d), from a `sample` (n, d) of the scene's spectra.

        The axes (d, R + m) give the estimates, then the misfit along m orthonormal smooth axes.
        Shade is left out, and so are the bands in which the endmembers are NaN.
        """
        spectral = np.isfinite(endmembers[0])
        endmembers = endmembers[np.nan_to_num(endmembers).any(1)][:, spectral]
        some = np.random.default_rng(0).permutation(len(sample))[:MOST_SPECTRA]
        sample = sample[some][:, spectral]
        count, n_bands = endmembers.shape
        outside = np.linalg.qr(endmembers.T, "complete")[0][:, count:]
        seen, amounts = seen_misfit(endmembers, sample)
        powers = np.mean(unit_rows(amounts, 1) ** 2, 0) + 1e-3
        curves = best_curves(endmembers, powers, outside, unit_rows(sample @ outside))
        smooth = curves.kernel * ((curves.sizes.T * powers) @ curves.sizes)

        # Where smooth curves explain the misfit, they also tell what it hides inside the span.
        modelled = np.eye(n_bands) + curves.ratio * smooth
        modelled /= np.trace(outside.T @ modelled @ outside) or 1
        metric = curves.fit * modelled + (1 - curves.fit) * seen
        estimator = least_squares(endmembers, metric)

        def varied(axes: np.ndarray) -> np.ndarray:
            return np.array([(axes.T * m) @ curves.kernel @ (axes.T * m).T for m in curves.sizes])

        lengths = np.vecdot(curves.sizes, curves.sizes)
        like_seen = estimator.T @ metric @ estimator * np.trace(smooth) / (powers @ lengths)
        like_seen = lengths[:, None, None] * like_seen
        in_shape = like_seen + curves.fit / 2 * (varied(estimator) - like_seen)
        in_brightness = np.eye(count)[:, None] * np.eye(count)[:, :, None]
        shapes = np.concatenate([[estimator.T @ estimator], in_shape, in_brightness])

        spare = n_bands - count
        m = min(max(np.sum(curves.ratio * curves.powers > 1), 1), SMOOTH_AXES, (spare + 1) // 2)
        first, rest = np.hsplit(outside @ curves.axes, [m])
        weights = 1 / (1 + curves.ratio * curves.powers[:m])
        counts, gains = np.array([m, spare - m, 1]), np.ones((1 + count, 3))
        for kind, axes in enumerate([first * np.sqrt(weights), rest]):
            if counts[kind]:
                along = curves.sizes @ (curves.kernel * (axes @ axes.T)) * curves.sizes
                gains[:, kind] = np.r_[np.square(axes).sum(), along.sum(1)] / counts[kind]
        gains[:, 2] = shapes[: 1 + count].sum((1, 2))

        typical = shapes[0] + curves.ratio * np.tensordot(powers, in_shape, 1)
        power = np.median(np.square(sample).mean(1)) or np.square(sample).mean()
        left = sample @ (rest if rest.size else first)
        noise = np.median(np.square(left).mean(1)) if spare else 1e-4 * power
        usual = np.median(sample @ estimator.sum(1))
        brightness = max(usual, 0.1 * np.sqrt(power / np.square(endmembers).mean()))
        scalars = float(brightness), float(max(noise, 1e-10 * power)), float(curves.fit)
        axes = np.zeros((len(spectral), count + m))
        axes[spectral] = np.c_[estimator, first]
        return cls(weights, shapes, typical, gains, counts, *scalars), axes
