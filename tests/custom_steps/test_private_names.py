"""The private names of PyMC, numba and xarray that we use. A failure names what has gone."""

import importlib
import inspect
import subprocess
import sys

import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods


@pytest.mark.parametrize(
    "name",
    [
        "pymc.backends.ndarray.NDArray",
        "pymc.distributions.distribution._support_point",
        "pymc.distributions.transforms._default_transform",
        "pymc.logprob.abstract._logprob",
        "numba.core.caching.FunctionCache",
        "xarray.backends.common.ArrayWriter",
    ],
)
def test_a_private_name_is_still_there(name):
    module, _, attribute = name.rpartition(".")
    assert hasattr(importlib.import_module(module), attribute)


def test_the_locals_that_we_look_up_are_still_there():
    assert "model" in inspect.signature(assign_step_methods).parameters
    assert "trace" in inspect.unwrap(pm.sample_posterior_predictive).__code__.co_varnames


KERNEL = """
import importlib.util, numba
spec = importlib.util.spec_from_file_location("caching", {!r})
spec.loader.exec_module(caching := importlib.util.module_from_spec(spec))
@caching.cached
@numba.njit
def double(x):
    return 2 * x
print(double(21), sum(double.stats.cache_hits.values()))
"""


def test_a_cut_or_unwritable_cache_means_compiling_again(tmp_path, monkeypatch):
    from custom_steps.kernels import caching

    def run():
        return subprocess.check_output([sys.executable, script], text=True).strip()

    (script := tmp_path / "kernel.py").write_text(KERNEL.format(caching.__file__))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert [run(), run()] == ["42 0", "42 1"]
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert [run(), run()] == ["42 0", "42 1"]
    (tmp_path / "__pycache__").touch()
    for name in ("NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(script / "no folder"))
    assert run() == "42 0"
