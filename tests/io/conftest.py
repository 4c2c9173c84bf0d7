import threading
import warnings
from http.server import ThreadingHTTPServer

import pytest

from pymc_hb.errors import InputWarning
from tests.io.server import Handler, Site


@pytest.fixture
def site(tmp_path, monkeypatch):
    """GDAL remembers each address, so every test's files are in a folder with its own name."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        url = f"http://127.0.0.1:{server.server_port}/{tmp_path.name}"
        server.site = Site(tmp_path.parent, url)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.site
        server.shutdown()


@pytest.fixture(autouse=True)
def unexpected_input_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        # rioxarray and rasterio use an operator that affine is retiring.
        warnings.filterwarnings("ignore", "Use `@` matmul")
        yield
