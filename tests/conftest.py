"""Marks the tests that take long, and those that depend on the releases of other packages."""

import gc

SLOW = (
    "examples/",
    "unmix/",
    "classify/",
    "inference/",
    "runs/test_tiles",
    "models/test_copies",
    "models/test_priors",
    "models/test_stages",
    "custom_steps/test_conditionals",
    "custom_steps/test_enumeration",
    "custom_steps/test_graphs",
    "custom_steps/test_joint",
    "custom_steps/test_private_names",
    "products/test_report",
    "products/test_browser",
    "runs/test_loop",
    "products/test_safe_writing.py::test_a_full_disk",
    "test_cli.py::test_a_tiled_run",
)
VERSIONS = (
    "custom_steps/test_confused_labels.py::test_its_density",
    "custom_steps/test_potts",
    "custom_steps/test_private_names",
    "custom_steps/test_recognition",
    "custom_steps/test_relabelling",
    "custom_steps/test_indicators",
    "examples/test_docs.py::test_diagnose",
    "classify/test_old_map.py::test_a_file_on_another_grid",
    "io/",
    "compat/",
    "runs/test_tiles.py::test_an_image_that_is_persisted",
    "models/test_copies",
    "runs/test_storage",
    "inference/test_user_models",
    "test_cli.py::test_fit_repeat",
    "products/test_deliverable",
    "products/test_rasters",
)
"""They reach the parts of PyMC, ArviZ, scikit-learn, Dask and GDAL that have changed."""


def pytest_configure():
    # With PyMC imported, the default rate of garbage collection takes a twentieth of the time.
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(items):
    for item in items:
        for mark, names in {"slow": SLOW, "versions": VERSIONS}.items():
            if item.nodeid.removeprefix("tests/").startswith(names):
                item.add_marker(mark)
