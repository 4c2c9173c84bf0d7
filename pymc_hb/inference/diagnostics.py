"""Whether the chains can be trusted, in plain words and in figures from ArviZ."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hb.inference.run import Run

MAX_R_HAT = 1.05
MIN_ESS = 100
MIN_DRAWS = 20
MOST_FACTOR = 20
"""Chains that would need more than this many times their draws are not continued."""
MAX_OPPOSED = 0.01
"""The share of pixels on which two chains may each be sure of another label."""
MAX_DENSITY_GAP = 3
"""Between the chains' mean log-densities, in standard deviations within a chain."""
_OTHER_CLASSES = "Pool more chains, and add labels where the class probabilities are split."
_OTHER_GROUPINGS = (
    "A larger tune lets each chain try more splits and merges of its clusters. If they still part,"
    " do not interpret single clusters, and let compare_models choose their number."
)
MAX_SEED_DISTANCE = 0.015
"""The mean total variation to expect between the class probabilities of two seeds."""
OF_UNMIXING = {"noise_variance", "spectral_variation", "brightness_variation"}
OF_UNMIXING |= {"own_brightness_share", "watched_abundances", "beta_clusters"}
"""The judged quantities of a default model's unmixing, which never informs the classes."""


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """
    Attributes
    ----------
    ok : bool
        Whether every check passed.
    verdict : str
        Whether the chains have converged, and what to do if not. It is no measure of accuracy.
    table : DataFrame
        For each quantity, over its elements: the largest R-hat, the smallest bulk and tail ESS,
        the largest MCSE of the mean, whether it depends on the matching of clusters, and whether
        the verdict judges it.
    agreement : dict
        For the class and cluster maps, the least share of pixels on which two chains agree.
    probability_error : float
        The Monte Carlo error of the class probabilities: the mean total variation to expect
        between these and another seed's. NaN without classes, or with one chain.
    details : list of str
        The findings behind the verdict.
    """

    ok: bool
    verdict: str
    table: pd.DataFrame
    agreement: dict[str, float]
    probability_error: float
    details: list[str]

    def __repr__(self) -> str:
        return "\n\n".join([self.verdict, "\n".join(self.details), self.table.round(3).to_string()])


class Fault(NamedTuple):
    cause: str
    advice: str
    finding: str
    needs_draws: bool = False


AT_CHANCE = Fault(
    "held-out labels are predicted no better than chance",
    "Check that the labels belong to this image and lie in the right place, or add more.",
    "Each label was predicted from the others, and no more were right than by chance.",
)


def _quantities(run: Run) -> dict[str, xr.DataArray]:
    return {"log_density": run.sample_stats["lp"], **{str(n): x for n, x in run.posterior.items()}}


def _is_judged(run: Run, name: str) -> bool:
    is_of_clusters = name in (*run.by_cluster, "log_density")
    return name not in run.unjudged and (run.judges_clusters or not is_of_clusters)


def _probability_error(run: Run) -> float:
    if (distances := run.agreement.get("classes_distance")) is None:
        return np.nan
    return float(distances.mean() / np.sqrt(run.posterior.sizes["chain"]))


def _broken(run: Run) -> list[Fault]:
    """What no figure of mixing can be trusted beside."""
    faults, sizes, quantities = [], run.posterior.sizes, _quantities(run)
    if run.partial:
        finding = "It holds only part of its draws."
        faults.append(Fault("the run was interrupted", "Run it again to its end.", finding))
    if run.vanished:
        finding = f"Many labels have {', '.join(run.vanished)}, and almost no pixel of the map."
        advice = "Check those labels. If they are an old map, give it as old_map."
        faults.append(Fault("a class has vanished from the map", advice, finding))
    if odd := [name for name, draws in quantities.items() if not np.isfinite(draws).all()]:
        finding = f"Some draws of {', '.join(odd)} are NaN or infinite."
        faults.append(Fault("some draws are not finite", "Check the priors and the data.", finding))
    if sizes["draw"] < MIN_DRAWS:
        finding = f"{sizes['draw']} draws are too few to judge convergence."
        return [*faults, Fault("the run is too short", "Run with more draws.", finding, True)]
    stuck = []
    for name, draws in quantities.items():
        if draws.dtype.kind == "f" and (_is_judged(run, name) or name == "log_density"):
            moves = np.ptp(draws.values, axis=1).reshape(len(draws), -1).any(1)
            if not moves.all() and (name in run.sampled or (name == "log_density" and moves.any())):
                stuck.append(name)
    if stuck:
        finding = f"In some chain, {', '.join(stuck)} never moved."
        advice = "Check its start, its steps and the priors."
        faults.append(Fault("a chain is stuck", advice, finding))
    if sizes["chain"] == 1:
        finding = "One chain cannot show whether there are other modes."
        faults.append(Fault("one chain cannot be checked", "Run with chains=2.", finding))
    return faults + _in_other_modes(run)


def _in_other_modes(run: Run) -> list[Fault]:
    faults, advice = [], {"classes": _OTHER_CLASSES, "clusters": _OTHER_GROUPINGS}
    for field in advice if run.judges_clusters else ["classes"]:
        if (opposed := float(np.max(run.agreement.get(f"{field}_opposed", 0)))) > MAX_OPPOSED:
            cause = f"the chains sit in different modes of the {field}"
            finding = f"On {opposed:.1%} of pixels each chain is sure of other {field}."
            faults.append(Fault(cause, advice[field], f"{finding} More draws will not mend this."))
    levels = run.sample_stats["lp"].values
    gap, spread = np.ptp(levels.mean(1)), levels.std(1).max()
    if run.judges_clusters and not faults and gap > MAX_DENSITY_GAP * spread > 0:
        finding = f"The chains' log-densities lie {gap:.0f} apart, and each varies by {spread:.0f}."
        faults.append(Fault("the chains sit in different modes", _OTHER_GROUPINGS, finding))
    return faults


def _unmixed(run: Run, table: pd.DataFrame, with_classes: bool = True) -> list[Fault]:
    draws, findings = run.posterior.sizes["draw"], []
    if len(high := table[table["r_hat"] > MAX_R_HAT]):
        names, worst = ", ".join(high.index), high["r_hat"].max()
        findings.append(f"R-hat is above {MAX_R_HAT} for {names} (up to {worst:.2f}).")
    if len(few := table[table["ess_bulk"] < MIN_ESS]):
        names = f"{', '.join(few.index)} (down to {few['ess_bulk'].min():.0f})"
        findings.append(f"The effective sample size is below {MIN_ESS} for {names}.")
    if (error := _probability_error(run) if with_classes else np.nan) > MAX_SEED_DISTANCE:
        findings.append(
            f"The class probabilities have a Monte Carlo error above {MAX_SEED_DISTANCE}."
        )
    factor = np.nanmax([2, MIN_ESS / few["ess_bulk"].min(), (error / MAX_SEED_DISTANCE) ** 2])
    advice = f"Run with draws={int(np.ceil(factor)) * draws}."
    if is_hopeless := factor > MOST_FACTOR:
        advice = (
            "More draws would not help much: use fewer clusters, less spatial smoothing, or"
            " firmer priors."
        )
    return [Fault("the chains have not mixed", advice, x, not is_hopeless) for x in findings]


def _table(run: Run, names: list[str], columns: tuple[str, ...]) -> pd.DataFrame:
    quantities = _quantities(run)
    rows = {name: worst_figures(quantities[name].values, columns) for name in names}
    return pd.DataFrame.from_dict(rows, "index", float, list(columns))


def needs_draws(run: Run) -> bool:
    """Whether a check fails that more draws could mend, and none that they could not."""
    if faults := _broken(run):
        return all(fault.needs_draws for fault in faults)
    judged = {name: x.values for name, x in _quantities(run).items() if _is_judged(run, name)}
    # ArviZ's figures are costly, and the slowest quantity usually decides.
    for name in sorted(judged, key=lambda name: -slowness(judged[name])):
        if faults := _unmixed(run, _table(run, [name], COLUMNS[:2])):
            return any(fault.needs_draws for fault in faults)
    return False


def _has_unmixer(run: Run) -> bool:
    return "spectral_variation" in run.posterior


def _refusal(run: Run, judged: pd.DataFrame, fault: Fault) -> str:
    """The verdict on a run that failed a check. It names the maps that do not suffer from that."""
    doubted, usable = "the probabilities and intervals", []
    if fault is AT_CHANCE:
        doubted = "the classes"
    elif _has_unmixer(run) and "classes" in run.maps and not _broken(run):
        is_lower = judged.index.isin(OF_UNMIXING)
        if not _unmixed(run, judged[~is_lower]):
            doubted, usable = "the abundances", ["The classes' chains have converged."]
        elif not _unmixed(run, judged[is_lower], with_classes=False):
            doubted, usable = "the class probabilities", ["The abundances' chains have converged."]
    if "cover_distance" in run.maps:
        usable.append("The cover does not come from the chains.")
    refusal = f"Do not rely on {doubted} yet, because {fault.cause}."
    return " ".join([refusal, fault.advice, *usable])


def diagnose(run: Run) -> Diagnostics:
    table = _table(run, list(_quantities(run)), COLUMNS)
    table["by_cluster"] = table.index.isin(run.by_cluster)
    table["judged"] = [_is_judged(run, name) for name in table.index]
    table = table.sort_values(["judged", "by_cluster"], ascending=[False, True], kind="stable")
    fields = [field for field in ("classes", "clusters") if f"{field}_same" in run.agreement]
    agreement = {field: float(run.agreement[f"{field}_same"].min()) for field in fields}
    judged, error = table[table["judged"]], _probability_error(run)
    faults = _broken(run) + _unmixed(run, judged)
    if run.at_chance:
        faults.insert(0, AT_CHANCE)
    details = [fault.finding for fault in faults] or [
        f"R-hat is at most {judged['r_hat'].max():.2f}, and the effective sample size at least"
        f" {judged['ess_bulk'].min():.0f}."
    ]
    if "classes" in agreement:
        details.append(f"The chains' class maps agree on {agreement['classes']:.1%} of pixels.")
    if np.isfinite(error):
        details.append(
            f"Another seed would move a pixel's class probabilities by {error:.3f} on average."
        )
    if run.by_cluster and not run.judges_clusters:
        details.append(
            "Single clusters are not judged. There are more of them than the data can tell apart,"
            " so their numbers and borders may differ between chains. Do not interpret one alone."
        )
    verdict = (
        "The chains have converged, so another seed would give nearly the same maps. That says"
        " nothing of their accuracy."
    )
    if faults:
        verdict = _refusal(run, judged, faults[0])
    elif _has_unmixer(run):
        verdict += " The clusters are only one of many groupings that fit."
    return Diagnostics(not faults, verdict, table, agreement, error, details)


COLUMNS = ("r_hat", "ess_bulk", "ess_tail", "mcse_mean")
SUSPECTS = 16
"""Elements that each screen passes on to ArviZ, which takes about a millisecond for one."""


def _suspects(values: np.ndarray) -> np.ndarray:
    """Of all elements of `values` (chain, draw, element), those that plain moments rank worst."""
    if values.shape[2] <= 4 * SUSPECTS:
        return np.arange(values.shape[2])
    scale = values.std((0, 1))
    scaled, half = (values - values.mean((0, 1))) / scale, values.shape[1] // 2
    halves = scaled[:, : 2 * half].reshape(-1, half, values.shape[2])
    size = max(half // 8, 1)
    batches = halves[:, : half // size * size].reshape(-1, size, values.shape[2]).mean(1)
    screens = [halves.mean(1).var(0), abs(halves).mean(1).var(0)]
    screens += [batches.var(0), batches.var(0) * scale**2]
    return np.unique([np.argsort(-screen)[:SUSPECTS] for screen in screens])


def slowness(draws: np.ndarray) -> float:
    """A quick guess, from 0 to 1, at how slowly the worst element of (chain, draw, ...) mixes."""
    values = draws.reshape(*draws.shape[:2], -1).astype(float)
    batches = np.array([batch.mean(1) for batch in np.array_split(values, 4, axis=1)])
    spread = values.var((0, 1))
    return float((batches.var((0, 1))[spread > 0] / spread[spread > 0]).max(initial=0))


def worst_figures(draws: np.ndarray, columns: tuple[str, ...]) -> list[float]:
    """For draws (chain, draw, ...). Elements that are constant or not finite have no figures."""
    import arviz as az

    values = draws.reshape(*draws.shape[:2], -1).astype(float, order="C")
    values = values[..., np.isfinite(values).all((0, 1))]
    values = values[..., values.std((0, 1)) > 0]
    if values.size == 0 or values.shape[1] < 8:
        return [np.nan] * len(columns)
    values = values[..., _suspects(values)]
    if len(values) == 1:
        half = values.shape[1] // 2
        values = values[0, : 2 * half].reshape(2, half, -1)
    data = xr.Dataset({"x": (("chain", "draw", "element"), values)})
    figures = {
        "r_hat": lambda: az.rhat(data)["x"].max(),
        "ess_bulk": lambda: az.ess(data, method="bulk")["x"].min(),
        "ess_tail": lambda: az.ess(data, method="tail", prob=(0.05, 0.95))["x"].min(),
        "mcse_mean": lambda: az.mcse(data)["x"].max(),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return [float(figures[name]()) for name in columns]
