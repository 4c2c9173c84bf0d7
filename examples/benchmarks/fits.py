"""A default fit: against an earlier release's, against a refit, and from an old map."""

import pickle
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import ROOT, Options
from map_labels import load_case, with_patches
from measuring import in_new_process, seconds
from pages import table

import pymc_hb as hb

SOME_SCENES = ("chesapeake_road", "jasper", "landsat_nc", "slovenia")
WORK = "A fit of everything", "A fit of the classes alone", "A refit with another prior", "Mapping"
# The first turn is not timed, since it loads or compiles the kernels.
FITS = """
import inspect, pickle, sys, time, warnings, numpy as np, pymc as pm, pymc_hb as hb
warnings.simplefilter("ignore")
with open(f"{sys.argv[1]}/cases", "rb") as file:
    cases, times = pickle.load(file), []
maps = ["classes", "class_probabilities"]
alone = {"maps": maps} if "maps" in inspect.signature(hb.fit).parameters else {}

def timed(work, *arguments, **keywords):
    start, found = time.perf_counter(), work(*arguments, **keywords, progress=False)
    times.append(time.perf_counter() - start)
    return found

for case in cases[:1] + cases:
    result = timed(hb.fit, **case, seed=0)
    if sys.argv[2] == "all":
        timed(hb.fit, **case, **alone, seed=0) if alone else times.append(times[-1])
        timed(result.refit, priors={"confidence": pm.Beta.dist(20, 2)})
        timed(result.predict, np.tile(case["image"], (2, 2, 1)), maps=maps)
np.save(f"{sys.argv[1]}/times.npy", np.reshape(times, (len(cases) + 1, -1))[1:])
"""
MAPPING = """
import sys, numpy as np, pymc_hb as hb
image, run = np.load(f"{sys.argv[1]}/image.npy"), f"{sys.argv[1]}/run.nc"
if sys.argv[2] == "fit":
    hb.fit(image, np.load(f"{sys.argv[1]}/labels.npy"), seed=0, progress=False).save(run)
else:
    maps = ["classes", "class_probabilities"]
    hb.load(run).predict(np.tile(image, (2, 2, 1)), maps=maps, progress=False)
"""


def _mapping_peak(data: Path, scene: str, checkout: Path) -> float:
    """The peak bytes of a process that only loads a run and maps."""
    case = load_case(data, scene, "drawn", 0)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "image.npy"), case.image)
        np.save(Path(folder, "labels.npy"), case.labels)
        in_new_process("-c", MAPPING, folder, "fit", checkout=checkout)
        return in_new_process("-c", MAPPING, folder, "map", checkout=checkout)[1]


def _fits(
    data: Path, scenes: list[str], kind: str, checkout: Path = ROOT, work: str = "fit"
) -> tuple[np.ndarray, float]:
    """The seconds (scene, work), and the peak bytes of the process that did the work."""
    cases = [
        {"image": x.image, "labels": x.given}
        | ({} if x.old_map is None else {"old_map": x.old_map})
        for x in (load_case(data, scene, kind, 0) for scene in scenes)
    ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cases").write_bytes(pickle.dumps(cases))
        _, peak = in_new_process("-c", FITS, folder, work, checkout=checkout)
        return np.load(Path(folder, "times.npy")), peak


def against_baseline(options: Options) -> str | None:
    if options.baseline is None:
        return None
    scenes = options.among(SOME_SCENES)
    (now, peak), (then, other_peak) = (
        _fits(options.data, scenes, "drawn", x, "all") for x in (ROOT, options.baseline)
    )
    rows = [
        [name, f"{a.sum():.1f} s", f"{b.sum():.1f} s", f"{a.sum() / b.sum():.2f} x"]
        for name, a, b in zip(WORK, now.T, then.T, strict=True)
    ]
    largest = max(scenes, key=lambda name: load_case(options.data, name, "drawn", 0).labels.size)
    mapping = [_mapping_peak(options.data, largest, x) for x in (ROOT, options.baseline)]
    for name, (a, b) in {"mapping alone": mapping, "all of this": (peak, other_peak)}.items():
        rows.append(
            [f"Memory for {name}", f"{a / 1e9:.2f} GB", f"{b / 1e9:.2f} GB", f"{a / b:.2f} x"]
        )
    return table(["Work", "This one", "The baseline", "Ratio"], rows)


def refit(options: Options) -> str:
    rows = []
    for scene in options.among(SOME_SCENES):
        case, results = load_case(options.data, scene, "drawn", 0), []
        wrong, ids = case.labels.copy(), np.unique(case.labels[case.labels > 0])
        first = (case.polygons == case.polygons[wrong == ids[0]][0]) & (wrong > 0)
        wrong[first] = ids[1]
        fit = partial(
            hb.fit, case.image, with_patches(wrong, case.polygons), seed=0, progress=False
        )
        if not rows:
            fit(draws=5, tune=5).refit(labels=case.given, progress=False)
        whole = seconds(lambda fit=fit, results=results: results.append(fit()))
        again = seconds(partial(results[0].refit, labels=case.given, progress=False))
        rows.append([f"`{scene}`", f"{whole:.1f} s", f"{again:.1f} s", f"{again / whole:.2f} x"])
    return table(["Scene", "Fit", "Refit", "Ratio"], rows)


def old_map_cost(options: Options) -> str:
    scenes, rows = options.among(SOME_SCENES), []
    usual_times, usual_peak = _fits(options.data, scenes, "drawn")
    for kind, name in {"old": "An old map", "both": "An old map and polygons"}.items():
        times, peak = _fits(options.data, scenes, kind)
        ratios = times.sum() / usual_times.sum(), (times / usual_times).max(), peak / usual_peak
        rows.append([name, *(f"{ratio:.2f} x" for ratio in ratios)])
    return table(["Fitted from", "Time", "Time on the worst scene", "Peak memory"], rows)
