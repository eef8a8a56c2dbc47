"""The growth panel from its pinned files, and the paper's tables on it."""

import functools
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pife
from pife import PCIFE, PanelIFE
from pife.datasets import _download
from pife.exceptions import DataError, OptionError
from tests.conftest import SHARED_GROWTH, require_data
from tests.panels import GROWTH

TABLES = pd.read_csv(
    Path(__file__).parents[1] / "datasets/paper/growth_tables.csv", index_col=[0, 1]
)
SAMPLES = [("paper", "all"), ("oecd", "oecd")]


def test_the_build_is_the_expected_panel(growth):
    path = require_data(SHARED_GROWTH / "growth.csv")
    expected = pd.read_csv(path, index_col=["iso3", "year"])
    pd.testing.assert_frame_equal(growth["full"], expected, rtol=1e-9, atol=1e-12)


def test_samples(growth):
    assert [growth[s].index.levshape for s in growth] == [(181, 29), (129, 29), (30, 29)]
    assert growth["paper"].notna().all(axis=None)
    changed = pife.datasets.growth("full")
    changed.iloc[:, 1] = 0
    assert pife.datasets.growth("full").equals(growth["full"])
    with pytest.raises(OptionError, match="'paper', 'oecd', 'full'"):
        pife.datasets.growth("all")


@pytest.mark.filterwarnings("ignore::pife.exceptions.PifeWarning")
@pytest.mark.parametrize(("sample", "table"), SAMPLES)
def test_the_printed_tables(growth, sample, table):
    data, formula = growth[sample], f"{GROWTH} + loadings(~ lat + lon)"
    model = PanelIFE.from_formula(formula, data, basis="polynomial")
    printed = TABLES.loc[table].loc[model.exog_names]
    pcife = PCIFE.from_formula(GROWTH, data, n_factors="PC1", center=True).fit()
    assert_allclose(model.fit().params.round(4), printed.pife_paper, atol=1e-12)
    assert_allclose(pcife.params.round(4), printed.pcife_paper, atol=1e-12)

    # The printed limits are one run of 1,000 draws, rounded; 40 runs give their spread.
    runs = [model.fit("bootstrap", interval="percentile", seed=s).conf_int() for s in range(40)]
    differences = np.abs(
        printed[["pife_lo_paper", "pife_hi_paper"]].to_numpy() - np.mean(runs, axis=0)
    )
    assert (differences <= 3.5 * np.std(runs, axis=0, ddof=1) + 0.00005).all()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serve two made-up files on the loopback address, in place of the real ones."""
    served, requests = tmp_path / "served", []
    monkeypatch.setattr(_download, "_WAITS", (0, 0, 0))
    served.mkdir()

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            fault = httpd.faults.pop(0) if httpd.faults else None
            if isinstance(fault, int):
                self.send_error(fault)
            elif fault == "cut short":
                self.send_response(200)
                self.end_headers()
                self.wfile.write(b"a.")
            elif fault is None:
                super().do_GET()

        def log_request(self, *_):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served)) as httpd:
        files, httpd.faults = {}, []
        for name in ("a.csv", "b.csv"):
            (served / name).write_text(name)
            url = f"http://127.0.0.1:{httpd.server_port}/{name}"
            files[name] = hashlib.sha256(name.encode()).hexdigest(), url
        monkeypatch.setattr(_download, "FILES", files)
        monkeypatch.setenv("PIFE_DATA_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=httpd.serve_forever, args=[0.01], daemon=True).start()
        yield served, requests, httpd
        httpd.shutdown()


def test_files_are_fetched_once_and_then_only_read(server, tmp_path):
    paths = _download.fetch(["a.csv", "b.csv"])
    assert [path.read_text() for path in paths.values()] == ["a.csv", "b.csv"]
    cache = tmp_path / "cache"
    cache.chmod(0o555)
    stamp = cache.stat().st_mtime_ns
    assert _download.fetch(["a.csv", "b.csv"]) == paths
    assert (server[1], cache.stat().st_mtime_ns) == (["/a.csv", "/b.csv"], stamp)


def test_a_passing_failure_is_tried_again_and_a_lasting_one_is_not(server):
    _, requests, httpd = server
    httpd.faults += [503, "no answer", "cut short"]
    assert _download.fetch(["a.csv"])["a.csv"].read_text() == "a.csv"
    for faults, n_tries in [([404, 404], 1), ([429] * 5, 4)]:
        httpd.faults[:], requests[:] = faults, []
        with pytest.raises(DataError, match=str(faults[0])):
            _download.fetch(["b.csv"])
        assert len(requests) == n_tries


def test_wrong_bytes_are_refused(server, tmp_path):
    (server[0] / "a.csv").write_text("revised")
    with pytest.raises(DataError, match="SHA256"):
        _download.fetch(["a.csv"])
    assert not list((tmp_path / "cache").iterdir())
    (tmp_path / "cache" / "a.csv").write_text("the user's own")
    with pytest.raises(DataError, match="growth_from_files"):
        _download.fetch(["a.csv"])
    assert (tmp_path / "cache" / "a.csv").read_text() == "the user's own"


def test_with_no_network_the_files_and_their_place_are_named(server, tmp_path):
    server[2].shutdown()
    server[2].server_close()
    with pytest.raises(DataError) as raised:
        _download.fetch(["a.csv", "b.csv"])
    for part in ("a.csv from http", "b.csv from http", str(tmp_path / "cache"), "PIFE_DATA_DIR"):
        assert part in str(raised.value)
