"""Imports run one way."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = {
    "pymc_hb": [
        "errors",
        "files",
        "io",
        "spectra",
        "model",
        "stages",
        "inference",
        "results",
        "api",
        "evaluation",
        "cli",
    ],
    "custom_steps": ["kernels", "graph", "factors", "steps"],
}
# Libraries are resampled as they are read. That module imports nothing from io.
ALLOWED = {"pymc_hb.spectra.resampling"}


def imported(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


@pytest.mark.parametrize("package", ORDER)
def test_a_part_imports_only_from_earlier_parts(package):
    for position, part in enumerate(ORDER[package]):
        later = tuple(f"{package}.{name}" for name in ORDER[package][position + 1 :])
        paths = [*(ROOT / package).glob(f"{part}.py"), *(ROOT / package / part).rglob("*.py")]
        assert paths, part
        for path in paths:
            assert not [name for name in imported(path) - ALLOWED if name.startswith(later)], path


def test_the_steps_know_nothing_of_images_and_the_kernels_nothing_of_pymc():
    for path in (ROOT / "custom_steps").rglob("*.py"):
        banned = ("pymc", "pytensor") if path.parent.name == "kernels" else ("pymc_hb",)
        assert not [name for name in imported(path) if name.startswith(banned)], path
