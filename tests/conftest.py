"""Marks the tests that sample at length or start other programs, for `pytest -m "not slow"`."""

import pytest

SLOW = (
    "examples/",
    "presets/",
    "fitting/",
    "classify/test_own_evidence",
    "classify/test_whole_map",
    "sampling/",
    "mapping/test_tiles",
    "runs/test_diagnostics",
    "model/test_copies",
    "model/test_priors",
    "model/test_stages",
    "custom_steps/test_conditionals",
    "custom_steps/test_enumeration",
    "custom_steps/test_graphs",
    "custom_steps/test_joint",
    "custom_steps/test_private_names",
    "views/test_report",
    "views/test_safe_writing.py::test_a_full_disk",
    "test_cli.py::test_a_tiled_run",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker(pytest.mark.slow)
