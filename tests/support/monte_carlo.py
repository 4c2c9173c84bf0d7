"""One statistical harness for every sampler: deviations in units of their Monte Carlo error."""

import itertools

import numpy as np

# Two-sided tail 6e-6: under 1% for a false alarm among the suite's thousand comparisons.
LIMIT = 4.5


def z_scores(draws, expected, batches=40):
    """(mean - expected) / MCSE for draws (n, ...), with the error from batch means."""
    draws = np.asarray(draws, float)
    means = draws[: len(draws) // batches * batches].reshape(batches, -1, *draws.shape[1:]).mean(1)
    error = means.std(0, ddof=1) / np.sqrt(batches)
    deviation = means.mean(0) - expected
    # An event that never happened has a probability of the order of 1 / n.
    error = np.where(error > 0, error, 2 / len(draws))
    # Batch means follow Student's t, whose tail matches the normal's LIMIT at this larger value.
    return deviation / error * LIMIT / 5.2


def assert_mean(draws, expected):
    scores = z_scores(draws, expected)
    assert np.abs(scores).max() < LIMIT, f"deviations in standard errors: {np.round(scores, 1)}"


def assert_mean_differs(draws, expected):
    assert np.abs(z_scores(draws, expected)).max() > LIMIT


def every_field(active, n_labels):
    """All fields (n, H, W) on the active pixels of a small grid."""
    labels = np.array(list(itertools.product(range(n_labels), repeat=active.sum())))
    fields = np.zeros((len(labels), *active.shape), np.int32)
    fields[:, active] = labels
    return fields


def naive_energy(fields, unary, beta, active, neighbours=4, weights=None):
    """The Potts exponent of each field (n, H, W), one pixel and one edge at a time."""
    height, width = active.shape
    unary = np.broadcast_to(unary, (height, width, np.shape(unary)[-1]))
    energy = np.zeros(len(fields))
    for y, x in zip(*np.nonzero(active), strict=True):
        energy += unary[y, x, fields[:, y, x]]
        for d, (down, right) in enumerate([(0, 1), (1, 0), (1, 1), (1, -1)][: neighbours // 2]):
            v, u = y + down, x + right
            if v < height and 0 <= u < width and active[v, u]:
                weight = 1 if weights is None else weights[d, y, x]
                energy += beta * weight * (fields[:, y, x] == fields[:, v, u])
    return energy


def one_hot(fields, n_labels):
    return np.asarray(fields)[..., None] == np.arange(n_labels)


def run_step(step, point, draws, tune=50):
    """Successive points of a step, without the cost of `pm.sample`."""
    points = []
    for i in range(tune + draws):
        if i == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        points.append(point)
    return points[tune:]
