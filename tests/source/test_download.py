"""Downloads of the real archive, from a server on loopback that fails in the usual ways."""

import http.server
import ssl
import threading

import pytest
import tensorflow_datasets as tfds
import trustme

import movielens_fractal as mf
from movielens_fractal.source import download, releases


class Mirror(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        fault, content = self.server.fault, self.server.content
        self.server.requests.append(self.path)
        if fault == "silent":
            self.server.closing.wait(10)
            return
        self.send_response(404 if fault == "missing" else 200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write({"cut": content[:5000], "wrong": content[::-1]}.get(fault, content))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(archive, monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.content, server.fault, server.requests = archive.read_bytes(), None, []
        server.closing = threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv(releases.MIRROR_VARIABLE, f"http://127.0.0.1:{server.server_port}/ml/")
        monkeypatch.setattr(download, "_RETRIES", 0)
        yield server
        server.closing.set()
        server.shutdown()


def test_tfds_load_downloads_once_and_shows_the_terms(server, tmp_path, capsys):
    test, info = tfds.load(
        "movielens_fractal/4x16_small", split="test", data_dir=tmp_path, with_info=True
    )
    assert (
        sum(len(record["item_ids"]) for record in test) == info.metadata["num_interactions"]["test"]
    )
    assert (info.metadata["num_users"], info.metadata["num_items"]) == (4 * 610, 16 * 9724)
    assert "GroupLens" in capsys.readouterr().err
    mf.expand("4x16_small", data_dir=tmp_path, min_rating=1)
    assert server.requests == ["/ml/ml-latest-small.zip"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("missing", "the server answered 404"),
        ("cut", "the connection broke off"),
        ("wrong", "the wrong checksum"),
        ("silent", "the server stopped answering"),
    ],
)
def test_a_failure_says_what_to_do_and_caches_nothing(server, tmp_path, monkeypatch, fault, cause):
    server.fault = fault
    if fault == "silent":
        monkeypatch.setattr(download, "_TIMEOUT_SECONDS", 1)
    with pytest.raises(mf.Error, match=cause) as error:
        mf.expand("4x16_small", data_dir=tmp_path)
    message = str(error.value)
    assert releases.url("ml-latest-small") in message
    assert releases.RELEASES["ml-latest-small"].sha256 in message
    assert str(tmp_path / "downloads" / "manual") in message
    assert len(message.splitlines()) == 4
    server.fault = None
    monkeypatch.setattr(download, "_TIMEOUT_SECONDS", 30)
    assert mf.expand("4x16_small", data_dir=tmp_path).source.train.nnz == 99_947


def test_an_untrusted_certificate_is_refused(server, tmp_path, monkeypatch):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    accept = server.get_request

    def accept_with_tls():
        connection, address = accept()
        return context.wrap_socket(connection, server_side=True), address

    server.get_request = accept_with_tls
    monkeypatch.setenv(releases.MIRROR_VARIABLE, f"https://127.0.0.1:{server.server_port}")
    with pytest.raises(mf.Error, match="certificate is refused"):
        mf.expand("4x16_small", data_dir=tmp_path)
    assert not server.requests


def test_a_download_that_was_damaged_later_is_fetched_again(server, tmp_path):
    mf.expand("4x16_small", data_dir=tmp_path)
    (stored,) = (tmp_path / "downloads").rglob("*.zip")
    stored.write_bytes(server.content[:5000])
    assert mf.expand("4x16_small", data_dir=tmp_path, min_rating=0).source.train.nnz == 99_947
    assert len(server.requests) == 2


def test_the_manual_folder_comes_first_and_is_checked(server, tmp_path):
    by_hand = tmp_path / "downloads" / "manual" / "ml-latest-small.zip"
    by_hand.parent.mkdir(parents=True)
    by_hand.write_bytes(server.content[:-1])
    with pytest.raises(mf.Error, match="wrong checksum"):
        mf.expand("4x16_small", data_dir=tmp_path)
    by_hand.write_bytes(server.content)
    assert mf.expand("4x16_small", data_dir=tmp_path).num_users == 4 * 610
    assert not server.requests


def test_only_the_releases_that_allow_it_may_be_passed_on():
    allowed = {name for name in releases.RELEASES if "Do not pass" not in releases.terms(name)}
    assert allowed == {"ml-latest-small", "ml-32m"}
