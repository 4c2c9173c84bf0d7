import warnings

import pytest

from pymc_hb.errors import InputWarning


@pytest.fixture(autouse=True)
def unexpected_input_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        # rioxarray and rasterio use an operator that affine is retiring.
        warnings.filterwarnings("ignore", "Use `@` matmul")
        yield
