"""Measure the tables of the docs, and write each in its place."""

import argparse
import importlib
import sys
import time
import traceback
import warnings
from pathlib import Path

from harness import ROOT, Options
from pages import write_table

PAGES = {
    "accuracy": {
        "whole-maps": "whole_maps.summary",
        "whole-maps-by-scene": "whole_maps.by_scene",
        "old-map-gain": "whole_maps.old_map_gain",
        "parts": "parts.contributions",
        "change": "change.detection",
        "polygons": "polygon_scenes.summary",
        "polygons-by-scene": "polygon_scenes.by_scene",
        "wrong-polygons": "polygon_scenes.wrong_polygons",
        "novelty": "polygon_scenes.novelty",
        "settings": "pines.settings",
        "other-fields": "pines.other_fields",
        "subtypes": "subtypes.merged_classes",
        "areas": "points.areas",
        "margins": "points.margins",
        "label-next": "points.label_next",
        "parcels": "parcels.against_vote",
        "features": "parcels.features",
    },
    "performance": {
        "fit": "fits.against_baseline",
        "refit": "fits.refit",
        "old-map-cost": "fits.old_map_cost",
        "first-draw": "process.first_draw",
        "memory": "process.memory",
        "priors": "priors.swapped",
        "predict": "predict.in_memory",
        "predict-tile": "predict.by_command",
        "parcels-cost": "parcels.cost",
        "seams": "large_scene.seams",
        "workers": "large_scene.workers",
        "scaling": "large_scene.scaling",
        "sweep": "sweep.against_floor",
        "stock-samplers": "stock_samplers.against_gibbs",
        "field-sweeps": "fields.edges",
        "field-draws": "fields.effective_draws",
        "variants": "variants.against_plain",
    },
    "paper": {"paper-seeds": "pines.paper_seeds", "paper-settings": "pines.paper_settings"},
    "diagnose": {"calibration": "calibration.ranks"},
}
PAGE_OF = {name: page for page, names in PAGES.items() for name in names}


def parse(arguments: list[str] | None) -> tuple[list[str], Options]:
    listed = "; ".join(f"{page}: {', '.join(names)}" for page, names in PAGES.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The tables of {listed}.")
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help="a table or a whole page; by default all")
    add("--data", type=Path, required=True, metavar="FOLDER", help="the public scenes")
    add("--baseline", type=Path, metavar="FOLDER", help="a checkout of an earlier release")
    add("--jobs", type=int, default=1, metavar="N", help="processes for the accuracy tables")
    add("--seeds", type=int, nargs="+", default=[0, 1], help="the draws of the labels")
    add("--scenes", nargs="+", default=[], help="a trial on these scenes, which writes nothing")
    add("--small", action="store_true", help="a trial at small sizes, which writes nothing")
    given = vars(parser.parse_args(arguments))
    names = [name for x in given.pop("tables") or PAGES for name in PAGES.get(x, [x])]
    options = Options(**given)
    if unknown := [name for name in names if name not in PAGE_OF]:
        parser.error(f"there is no table {', '.join(unknown)}. --help lists them")
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if options.baseline and not (options.baseline / "pymc_hb").is_dir():
        parser.error(f"{options.baseline} is not a checkout: it has no folder pymc_hb")
    if options.jobs < 1:
        parser.error("--jobs is at least 1")
    return names, options


def main(arguments: list[str] | None = None) -> int:
    (names, options), failed = parse(arguments), []
    # What is measured must be this checkout, whatever else is installed.
    sys.path.insert(1, str(ROOT))
    warnings.simplefilter("ignore")
    for name in names:
        module, function = PAGES[PAGE_OF[name]][name].split(".")
        start = time.perf_counter()
        try:
            text = getattr(importlib.import_module(module), function)(options)
        except Exception:
            # One broken table must not cost the rest of a long run.
            traceback.print_exc()
            failed.append(name)
            continue
        print(f"\n{name} ({time.perf_counter() - start:.0f} s)\n\n{text or 'Skipped.'}", flush=True)
        if text and not (options.small or options.scenes):
            write_table(ROOT / "docs" / f"{PAGE_OF[name]}.md", name, text)
    if failed:
        print(f"These failed, and were left as they were: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
