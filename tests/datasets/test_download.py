"""Downloads, from a server on the loopback address."""

import functools
import hashlib
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from pife.datasets import _download
from pife.exceptions import DataError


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
