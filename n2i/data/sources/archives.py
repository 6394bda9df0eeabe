"""Single members of a zip file on a web server, fetched with retries and checked."""

import io
import shutil
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile, ZipFile, ZipInfo

import requests
import urllib3

from n2i.data.sources.pacing import MAX_WAIT, retry_after
from n2i.errors import InputError
from n2i.files import atomic

RUN_BYTES = 2**25  # neighbouring members share a request up to this size, which a broken connection repeats
TAIL_BYTES = 2**20  # one request for the directory: 5,600 entries of a walnut take about 0.8 MB
MAX_MEMBER_BYTES = 2**26  # the release's largest are 1.5 MB
BACKOFF = (1, 2, 4, 8, 16, 32, 64)  # seconds before each new attempt, unless the server says otherwise
TIMEOUT = 60
TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
TRANSIENT_ERRORS = (requests.RequestException, urllib3.exceptions.HTTPError, BadZipFile, zlib.error, EOFError)

T = TypeVar("T")


class Archive:
    """A remote zip, at the first of the addresses that has it. `notify` is told of every wait."""

    def __init__(self, urls: Sequence[str], session: requests.Session, notify: Callable[[str], None]) -> None:
        self.url = urls[0]
        self._notify = notify
        self._file = _RemoteFile(urls, session)
        self._zip = self._with_retries(self._read_directory)
        self.members = sorted(self._zip.infolist(), key=lambda member: member.header_offset)
        starts = [member.header_offset for member in self.members]
        self._ends = dict(pairwise([*starts, self._zip.start_dir]))

    def extract(self, targets: Mapping[ZipInfo, Path]) -> Iterator[ZipInfo]:
        """Write members to the paths given, never to their own names. Yields each once it is safe on disk."""
        for member in targets:
            if max(member.file_size, self._end(member) - member.header_offset) > MAX_MEMBER_BYTES:
                raise InputError(
                    f"{self.url}: {member.filename} is past the limit of {MAX_MEMBER_BYTES:,} bytes, so this "
                    "is not the archive expected. Check --url."
                )
        for run in self._runs(targets):
            for member in run:
                self._with_retries(self._write, member, targets[member], self._end(run[-1]))
                yield member

    def _runs(self, wanted: Mapping[ZipInfo, Path]) -> list[list[ZipInfo]]:
        runs: list[list[ZipInfo]] = []
        for member in filter(wanted.__contains__, self.members):
            adjoins = runs and self._end(runs[-1][-1]) == member.header_offset
            if adjoins and self._end(member) - runs[-1][0].header_offset <= RUN_BYTES:
                runs[-1].append(member)
            else:
                runs.append([member])
        return runs

    def _end(self, member: ZipInfo) -> int:
        return self._ends[member.header_offset]

    def _read_directory(self) -> ZipFile:
        self._file.fetch(f"-{TAIL_BYTES}")
        return ZipFile(self._file)

    def _write(self, member: ZipInfo, path: Path, run_end: int) -> None:
        self._file.hold(member.header_offset, run_end)
        with self._zip.open(member) as source, atomic(path) as partial, partial.open("wb") as target:
            shutil.copyfileobj(source, target)  # zipfile checks the CRC as it reads the last byte

    def _with_retries(self, action: Callable[..., T], *arguments: Any) -> T:
        pauses = iter(BACKOFF)
        while True:
            try:
                return action(*arguments)
            except TRANSIENT_ERRORS as error:
                self._file.forget()
                cause, pause = _describe(error), next(pauses, None)
                asked = retry_after(getattr(getattr(error, "response", None), "headers", {}))
                if pause is None or asked > MAX_WAIT:
                    raise InputError(
                        f"{self.url}: {cause}. Run the command again later, and it goes on where it stopped; "
                        "or name a mirror with --url."
                    ) from error
                self._notify(f"{self.url}: {cause}. Trying again in {max(pause, asked):.0f} s.")
                time.sleep(max(pause, asked))


class _RemoteFile(io.RawIOBase):
    """A seekable file that holds one range of a URL. remotezip would make a request for every member."""

    def __init__(self, urls: Sequence[str], session: requests.Session) -> None:
        self._urls, self._session = urls, session
        self._found: list[str] = []  # where the redirects led, each of which would count against the limit
        self._held = b""
        self._start = self._size = self._position = 0

    def fetch(self, span: str) -> None:
        with self._get({"Range": f"bytes={span}", "Accept-Encoding": "identity"}) as response:
            if response.status_code in TRANSIENT_STATUSES:
                response.raise_for_status()
            start, stop, self._size = _served_range(self._urls[0], response)
            self._start, self._held = start, response.raw.read(stop - start)
        if len(self._held) != stop - start:
            raise EOFError

    def _get(self, headers: dict[str, str]) -> requests.Response:
        """An address that a redirect gave may expire. Then the search starts again."""
        for url in dict.fromkeys([*self._found, *self._urls]):
            response = self._session.get(url, headers=headers, stream=True, timeout=TIMEOUT)
            if response.ok or response.status_code in TRANSIENT_STATUSES:
                self._found = [response.url]
                break
            response.close()
        return response

    def hold(self, start: int, stop: int) -> None:
        if not self._start <= start <= stop <= self._start + len(self._held):
            self.fetch(f"{start}-{stop - 1}")

    def forget(self) -> None:
        self._held = b""

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        stop = self._size if size is None or size < 0 else min(start + size, self._size)
        if stop <= start:
            return b""
        self.hold(start, stop)
        self._position = stop
        return self._held[start - self._start : stop - self._start]

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def seekable(self) -> bool:
        return True


def _served_range(url: str, response: requests.Response) -> tuple[int, int, int]:
    """Start, stop and the whole file's size."""
    if not response.ok:
        raise InputError(f"{url}: the server answers {response.status_code}. Name a mirror with --url.")
    try:
        span, size = response.headers["Content-Range"].removeprefix("bytes ").split("/")
        first, last = map(int, span.split("-"))
        if 0 <= last - first < MAX_MEMBER_BYTES:
            return first, last + 1, int(size)
    except (KeyError, ValueError):
        pass
    raise InputError(
        f"{url}: the server does not send parts of a file (HTTP Range). Name a mirror that does with --url, "
        "or fetch the whole zip yourself and unpack it."
    )


def _describe(error: Exception) -> str:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return f"the server answers {error.response.status_code}"
    if isinstance(error, BadZipFile | zlib.error):
        return f"the data are damaged ({error})"
    return f"the connection failed ({type(error).__name__})"
