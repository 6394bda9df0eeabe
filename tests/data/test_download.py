"""The download, against a loopback server that holds small zips of the release's layout."""

import errno
import io
import os
import re
import subprocess
import sys
import threading
import zipfile
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest

from n2i.cli.download import run
from n2i.data.sources import archives, pacing
from n2i.data.sources.download import archive_urls, download_walnuts
from n2i.errors import InputError

HEIGHTS = range(240, 261)
MEMBER_BYTES = 4000
PATHS = {1: "/records/2686726/files/Walnut1.zip", 9: "/records/2686971/files/Walnut9.zip"}


def slice_name(walnut, height):
    return f"Walnut{walnut}/Reconstructions/full_AGD_50_{height:06}.tiff"


def members(walnut):
    names = [f"Walnut{walnut}/Reconstructions/fdk_pos1_{height:06}.tiff" for height in HEIGHTS]
    names += [slice_name(walnut, height) for height in HEIGHTS]
    for orbit in (1, 2, 3):
        files = "di000000.tif", "io000000.tif", "scan_000000.tif", "scan_geom_corrected.geom"
        names += [f"Walnut{walnut}/Projections/tubeV{orbit}/{file}" for file in files]
    random = np.random.default_rng(walnut)
    return {name: random.bytes(MEMBER_BYTES) for name in names}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def contents(folder):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def slices(walnut, heights=HEIGHTS):
    return {slice_name(walnut, height): members(walnut)[slice_name(walnut, height)] for height in heights}


class Handler(BaseHTTPRequestHandler):
    """Serves ranges. `server.fault(n)` says what goes wrong with the n-th request."""

    def do_GET(self):
        server = self.server
        fault = server.fault(len(server.requests))
        server.requests.append(self.path)
        server.minutes.append(server.now() // 60)
        if not self.headers["User-Agent"].startswith("n2i/"):  # Zenodo has refused python-requests
            return self.answer(403, {})
        if server.limit and server.requests_left() < 0:
            return self.answer(429, {})
        if self.path in server.redirects:
            return self.answer(302, {"Location": server.redirects[self.path]()})
        if self.path not in server.files or isinstance(fault, tuple):
            return self.answer(*(fault or (404, {})))
        whole = server.files[self.path]
        first, last = re.fullmatch(r"bytes=(\d*)-(\d+)", self.headers["Range"]).groups()
        start, stop = (int(first), int(last) + 1) if first else (max(0, len(whole) - int(last)), len(whole))
        body = bytearray(whole[start:stop])
        headers = {"Content-Range": f"bytes {start}-{stop - 1}/{len(whole)}", "Content-Length": len(body)}
        if fault == "flip":
            body[MEMBER_BYTES // 2] ^= 1
        self.answer(206, headers, body[: len(body) // 2] if fault == "cut" else body)

    def answer(self, status, headers, body=b""):
        self.server.sent += len(body)
        self.send_response(status)
        if self.server.limit:
            headers = headers | {"X-RateLimit-Remaining": max(0, self.server.requests_left())}
            headers |= {"X-RateLimit-Reset": (self.server.now() // 60 + 1) * 60}
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def date_time_string(self, timestamp=None):
        return super().date_time_string(self.server.now() if self.server.limit else None)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {path: zipped(members(walnut)) for walnut, path in PATHS.items()}
        server.requests, server.waits, server.sent, server.fault = [], [], 0, lambda n: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.redirects, server.limit, server.minutes = {}, None, []
        server.now = lambda: 1_500_000_030 + int(sum(server.waits))  # its clock is years behind ours
        server.requests_left = lambda: server.limit - server.minutes.count(server.now() // 60)
        clock = SimpleNamespace(sleep=server.waits.append, monotonic=lambda: sum(server.waits))
        monkeypatch.setattr(pacing, "time", clock)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(archives, "time", clock)
        monkeypatch.setattr(archives, "TAIL_BYTES", 2 * MEMBER_BYTES)  # scaled down with the members
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_neighbouring_slices_come_in_one_request(server, tmp_path):
    assert download_walnuts(tmp_path, [1, 9], url=server.url) == (42, 0)
    assert contents(tmp_path) == slices(1) | slices(9)
    assert server.requests == [PATHS[1]] * 2 + [PATHS[9]] * 2


def test_a_redirect_is_followed_once_and_again_when_its_address_expires(server, tmp_path):
    whole, tickets = server.files.pop(PATHS[1]), count()
    server.files |= {"/store/0": whole, "/store/1": whole}
    server.redirects[PATHS[1]] = lambda: f"/store/{next(tickets)}"
    server.fault = {3: (403, {})}.get
    download_walnuts(tmp_path, [1], every=8, url=server.url)
    assert contents(tmp_path) == slices(1, [242, 250, 258])
    assert server.requests == [PATHS[1], *["/store/0"] * 3, PATHS[1], *["/store/1"] * 2]


def test_it_keeps_within_the_servers_limit_and_waits_no_longer(server, tmp_path):
    server.limit = 5
    download_walnuts(tmp_path, [1, 9], every=4, url=server.url)
    assert np.unique(server.minutes, return_counts=True)[1].tolist() == [5, 5, 2]
    assert server.waits == [31, 60]


def test_a_mirror_with_zenodos_former_addresses_serves(server, tmp_path):
    server.files = {path.replace("records", "record"): whole for path, whole in server.files.items()}
    assert download_walnuts(tmp_path, [1], url=server.url) == (21, 0)
    assert len(server.requests) == 3


def test_only_the_slices_wanted_are_sent(server, tmp_path):
    download_walnuts(tmp_path, [1], every=8, url=server.url)
    assert contents(tmp_path) == slices(1, [242, 250, 258])
    assert server.sent < archives.TAIL_BYTES + 3.2 * MEMBER_BYTES


def test_a_zip64_with_a_long_directory_is_read(server, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(zipfile, "ZIP64_LIMIT", 1000)  # the real archives are past 4 GB
        server.files[PATHS[1]] = zipped(members(1))
    monkeypatch.setattr(archives, "TAIL_BYTES", 200)
    download_walnuts(tmp_path, [1], url=server.url)
    assert contents(tmp_path) == slices(1)


@pytest.mark.parametrize(
    ("flags", "orbits"), [([], ""), (["--projections"], "123"), (["--projections", "2"], "2")]
)
def test_the_command_fetches_projections_on_request(server, tmp_path, capsys, flags, orbits):
    run(
        [
            "walnuts",
            "--walnuts",
            "1-1,9",
            "--every",
            "99",
            "--out",
            str(tmp_path),
            "--url",
            server.url,
            *flags,
        ]
    )
    expected = {
        name: content
        for name, content in (members(1) | members(9)).items()
        if name.endswith("AGD_50_000250.tiff") or any(f"tubeV{orbit}" in name for orbit in orbits)
    }
    assert contents(tmp_path) == expected
    assert f"fetched {len(expected)} files" in capsys.readouterr().out


def test_a_second_run_fetches_only_what_is_missing_or_damaged(server, tmp_path):
    download_walnuts(tmp_path, [1], url=server.url)
    (tmp_path / slice_name(1, 241)).unlink()
    (tmp_path / slice_name(1, 250)).write_bytes(bytes(MEMBER_BYTES))
    assert download_walnuts(tmp_path, [1], url=server.url) == (2, 19)
    assert contents(tmp_path) == slices(1)


@pytest.mark.parametrize("fault", ["cut", "flip", (503, {})])
def test_a_passing_fault_costs_one_more_request(server, tmp_path, fault):
    server.fault = {1: fault}.get
    download_walnuts(tmp_path, [1], url=server.url)
    assert contents(tmp_path) == slices(1)
    assert len(server.requests) == 3


def test_it_waits_as_long_as_the_server_asks(server, tmp_path):
    date = format_datetime(datetime.now(UTC) + timedelta(minutes=30), usegmt=True)
    server.fault = {0: (429, {"Retry-After": 90}), 2: (429, {"Retry-After": date}), 3: (429, {})}.get
    download_walnuts(tmp_path, [1], url=server.url)
    assert server.waits == [90, pytest.approx(1800, abs=120), archives.BACKOFF[1]]


@pytest.mark.parametrize(
    ("fault", "message"),
    [("flip", "CRC"), ("cut", "connection"), ((429, {}), "429"), ((404, {}), "404"), ((200, {}), "Range")],
)
def test_a_lasting_fault_is_named_and_leaves_no_file(server, tmp_path, fault, message):
    server.fault = lambda n: fault if n else None
    with pytest.raises(InputError, match=f"Walnut1.zip.*{message}"):
        download_walnuts(tmp_path, [1], url=server.url)
    assert contents(tmp_path) == {}


def test_a_full_disk_leaves_only_whole_files(server, tmp_path, monkeypatch):
    def fill_up(source, target):
        if len(contents(tmp_path)) > 3:
            target.write(source.read(100))
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        target.write(source.read())

    monkeypatch.setattr(archives, "shutil", SimpleNamespace(copyfileobj=fill_up))
    with pytest.raises(OSError, match="000243"):
        download_walnuts(tmp_path, [1], url=server.url)
    assert contents(tmp_path) == slices(1, HEIGHTS[:3])


def test_a_kill_in_mid_file_is_made_good_by_the_next_run(server, tmp_path):
    script = (
        "import os, pathlib, shutil, sys; from n2i.data.sources.download import download_walnuts;"
        "shutil.copyfileobj = lambda a, b: (b.write(a.read(100)), b.flush(), os._exit(9));"
        "download_walnuts(pathlib.Path(sys.argv[1]), [1], url=sys.argv[2])"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path, server.url]).returncode == 9
    assert not list(tmp_path.rglob("*.tiff"))
    assert download_walnuts(tmp_path, [1], url=server.url) == (21, 0)


def test_no_member_is_written_outside_the_target(server, tmp_path):
    orbit = "Walnut1/Projections/tubeV2"
    names = [
        "../a.tif",
        f"{tmp_path}/b.tif",
        f"{orbit}/../../../../c.tif",
        f"{orbit}/..",
        f"{orbit}/..\\d.tif",
    ]
    good = slices(1) | {f"{orbit}/di000000.tif": b"dark"}
    server.files[PATHS[1]] = zipped(dict.fromkeys(names, b"stray") | good)
    download_walnuts(tmp_path / "out", [1], orbits=[2], url=server.url)
    assert contents(tmp_path) == {f"out/{name}": content for name, content in good.items()}


def test_another_archive_is_refused(server, tmp_path, monkeypatch):
    server.files[PATHS[9]] = zipped({"readme.txt": b"hello"})
    with pytest.raises(InputError, match="Walnut9/Reconstructions"):
        download_walnuts(tmp_path, [9], url=server.url)
    server.files[PATHS[9]] = zipped({slice_name(9, 250): bytes(10**6)})
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 10**5)
    with pytest.raises(InputError, match="past the limit"):
        download_walnuts(tmp_path, [9], url=server.url)


@pytest.mark.parametrize("bad", [{"walnuts": [1, 43]}, {"every": 0}, {"orbits": [4]}, {"url": "http://"}])
def test_a_bad_request_is_refused_before_any_is_sent(server, tmp_path, bad):
    with pytest.raises(InputError, match="Give"):
        download_walnuts(tmp_path, **{"url": server.url, **bad})
    assert not server.requests


@pytest.mark.parametrize("text", ["one", "4-2", "1-99999999999", ""])
def test_the_command_refuses_what_is_not_a_list_of_walnuts(server, tmp_path, capsys, text):
    with pytest.raises(SystemExit):
        run(["walnuts", "--walnuts", text, "--out", str(tmp_path), "--url", server.url])
    assert "range like 1-8" in capsys.readouterr().err


def test_each_walnut_is_sought_in_its_own_record():
    records = [int(archive_urls("", walnut)[0].split("/")[2]) for walnut in range(1, 43)]
    assert (
        records
        == np.repeat([2686726, 2686971, 2687387, 2687635, 2687897, 2688112], [8, 8, 8, 8, 5, 5]).tolist()
    )
