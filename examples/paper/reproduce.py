"""Rebuild the paper's table and figures. Run it again to resume.

python examples/paper/reproduce.py --out paper [--library FILE] [--quick]
"""

import argparse
import json
from pathlib import Path

from experiments import METHODS, Design, missing_cells, read_scores, run_cells
from figures import draw_corruption, draw_scene
from rich.console import Console
from rich.progress import track
from scenes import REAL, nine_spectra
from tables import clean_table, corruption_table
from threadpoolctl import threadpool_limits

import pymc_hb as hb


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = [*METHODS, *dict.fromkeys(name for methods in METHODS.values() for name in methods)]
    add = parser.add_argument
    add("--out", type=Path, required=True, help="the folder for scores, tables and figures")
    add("--library", type=Path, help="a library of 9 or more spectra; by default made-up ones")
    add("--quick", action="store_true", help="small scenes, short chains and one trial")
    add("--all-shares", action="store_true", help="wrong labels in the paper's steps of 0.05")
    add("--skip", nargs="+", default=[], choices=names, help="scenes or methods to leave out")
    return parser


def claim_folder(folder: Path, design: Design) -> None:
    """Refuse to pool scores with those of other scenes."""
    spectra = None if design.spectra is None else design.spectra.tolist()
    wanted, path = json.dumps({"quick": design.quick, "spectra": spectra}), folder / "design.json"
    if path.exists() and path.read_text() != wanted:
        raise hb.InputError(f"{folder} holds a run with another --library or --quick.")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(wanted)


def reproduce(design: Design, skip: list[str], out: Path) -> str:
    """Run what is missing, draw the figures, and return the tables."""
    claim_folder(out, design)
    if REAL not in skip:
        # Without its package, fail now and not after the synthetic scenes.
        hb.evaluation.indian_pines()
    console, cells = Console(stderr=True), missing_cells(design, out / "scores", skip)
    for _ in track(run_cells(design, cells, out / "scores"), "Runs", len(cells), console=console):
        pass
    scores = read_scores(out / "scores")
    tables = f"{clean_table(scores)}\n\n{corruption_table(scores)}\n"
    (out / "tables.md").write_text(tables, encoding="utf-8")
    draw_corruption(scores, out / "corruption.png")
    for scene in track(METHODS, "Figures", console=console):
        draw_scene(design, scene, skip, out)
    return tables


def main() -> None:
    parser = make_parser()
    options = parser.parse_args()
    try:
        spectra = nine_spectra(options.library) if options.library else None
        design = Design(spectra, options.quick, options.all_shares)
        # Idle threads would count as CPU time.
        with threadpool_limits(1):
            print(reproduce(design, options.skip, options.out))
    except hb.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
