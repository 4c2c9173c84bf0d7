"""The scores as Markdown, beside the figures that the paper prints."""

from collections.abc import Iterable, Sequence

import pandas as pd
from experiments import ECHES, LEAST_SQUARES, METHODS, OURS

PUBLISHED = {
    ("Image 1", OURS): ("3.23e-03", "0.932 (0.018)", "171"),
    ("Image 1", ECHES): ("3.24e-03", "0.909 (0.012)", "146"),
    ("Image 2", OURS): ("1.62e-02", "0.961 (0.04)", "950"),
    ("Image 2", ECHES): ("1.61e-02", "0.995 (0.0004)", "676"),
}
FORMATS = {"rgmse": (".2e", ".0e"), "kappa": (".4f", ".4f"), "seconds": (".1f", ".1f")}


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _summary(runs: pd.DataFrame, score: str) -> str:
    """The mean, and the standard deviation in brackets."""
    values, (for_mean, for_sd) = runs[score].dropna(), FORMATS[score]
    if values.empty:
        return ""
    return f"{values.mean():{for_mean}}" + f" ({values.std():{for_sd}})" * (len(values) > 1)


def _groups(scores: pd.DataFrame) -> Iterable[tuple[str, str, pd.DataFrame]]:
    for scene, methods in METHODS.items():
        for method in methods:
            runs = scores[(scores["scene"] == scene) & (scores["method"] == method)]
            if len(runs):
                yield scene, method, runs


def clean_table(scores: pd.DataFrame) -> str:
    """The paper's table: the methods that unmix, on the synthetic scenes, with clean labels."""
    rows = []
    for scene, method, runs in _groups(scores[scores["share"] == 0].dropna(subset="rgmse")):
        published = PUBLISHED.get((scene, method), ("", "", ""))
        pairs = zip((_summary(runs, score) for score in FORMATS), published, strict=True)
        rows.append([scene, method, *(text for pair in pairs for text in pair)])
    header = ["Scene", "Method", "RGMSE", "Paper", "Kappa", "Paper", "Seconds", "Paper"]
    return _markdown(header, rows)


def corruption_table(scores: pd.DataFrame) -> str:
    """Kappa with wrong labels. The figure shows the shares in between."""
    shares = [share for share in (0, 0.2, 0.4) if share in set(scores["share"])]
    rows = [
        [
            scene,
            method,
            *(_summary(runs[runs["share"] == share], "kappa") for share in shares),
            _summary(runs, "seconds"),
        ]
        for scene, method, runs in _groups(scores[~scores["method"].isin([ECHES, LEAST_SQUARES])])
    ]
    return _markdown(["Scene", "Method", *(f"α = {share}" for share in shares), "Seconds"], rows)
