"""Fetch the CWI walnuts: only the files wanted, out of archives of 6 GB each."""

import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from zipfile import ZipInfo

import requests
from rich.progress import Progress

from n2i import __version__
from n2i.data.sources.archives import Archive
from n2i.data.sources.pacing import PacedAdapter
from n2i.data.sources.walnuts import GROUND_TRUTH, RELEASE_SIZE
from n2i.errors import InputError

ZENODO = "https://zenodo.org"
RECORDS = {8: 2686726, 16: 2686971, 24: 2687387, 32: 2687635, 37: 2687897, 42: 2688112}  # by last walnut
WALNUTS = range(1, max(RECORDS) + 1)
MIDDLE_SLICE = RELEASE_SIZE // 2
SLICES = "Reconstructions"  # their folder
ORBITS = (1, 2, 3)
PLAIN_NAME = re.compile(r"\w[\w.-]*", re.ASCII)  # no separator and no "..", so it stays in its folder


class Tally(NamedTuple):
    fetched: int
    present: int


def download_walnuts(
    out: Path,
    walnuts: Iterable[int] = WALNUTS,
    *,
    every: int = 1,
    orbits: Iterable[int] = (),
    url: str = ZENODO,
    progress: Progress | None = None,
) -> Tally:
    """Fetch into the release's own layout. Files already there with the right CRC are not fetched again.

    Args:
        out: The folder that gets a folder for each walnut.
        walnuts: Their numbers, 1 to 42.
        every: Take every n-th slice, counted both ways from the middle one.
        orbits: Also fetch the measured projections of these orbits, of 1, 2 and 3.
        url: What comes before /records/<id>/files/Walnut<N>.zip.
        progress: Gets a bar for each walnut, and a line for each wait.
    """
    walnuts, orbits = sorted(set(walnuts)), sorted(set(orbits))
    _check_request(walnuts, every, orbits, url)
    progress = progress or Progress(disable=True)
    out.mkdir(parents=True, exist_ok=True)
    fetched = present = 0
    with requests.Session() as session:
        session.headers["User-Agent"] = f"n2i/{__version__}"  # Zenodo has refused that of requests
        paced = PacedAdapter(progress.console.out)
        for scheme in ("http://", "https://"):
            session.mount(scheme, paced)
        for walnut in walnuts:
            archive = Archive(archive_urls(url, walnut), session, progress.console.out)
            wanted = _wanted(archive, out / f"Walnut{walnut}", every, orbits)
            missing = {member: path for member, path in wanted.items() if not _is_intact(path, member)}
            size = sum(member.file_size for member in missing)
            bar = progress.add_task(f"Walnut{walnut}", total=size, visible=bool(missing))
            for member in archive.extract(missing):
                progress.advance(bar, member.file_size)
            fetched, present = fetched + len(missing), present + len(wanted) - len(missing)
    return Tally(fetched, present)


def archive_urls(base: str, walnut: int) -> list[str]:
    """Zenodo's address, and its former one, which a mirror may have kept."""
    record = next(record for last, record in RECORDS.items() if walnut <= last)
    return [f"{base.rstrip('/')}/{word}/{record}/files/Walnut{walnut}.zip" for word in ("records", "record")]


def _wanted(archive: Archive, folder: Path, every: int, orbits: list[int]) -> dict[ZipInfo, Path]:
    """Each path is a folder of our own choice and a plain name, so no member can name another place."""
    wanted: dict[ZipInfo, Path] = {}
    for subfolder in (SLICES, *(f"Projections/tubeV{orbit}" for orbit in orbits)):
        prefix, chosen = f"{folder.name}/{subfolder}/", {}
        for member in archive.members:
            name = member.filename.removeprefix(prefix)
            fits = _is_chosen_slice(name, every) if subfolder == SLICES else PLAIN_NAME.fullmatch(name)
            if fits and member.filename.startswith(prefix):
                chosen[member] = folder / subfolder / name
        if not chosen:
            raise InputError(
                f"{archive.url}: it has none of the files wanted in {folder.name}/{subfolder}, so it is not "
                "laid out as the release is. Check --url."
            )
        wanted |= chosen
    return wanted


def _is_chosen_slice(name: str, every: int) -> bool:
    match = GROUND_TRUTH.fullmatch(name)
    return match is not None and (int(match[1]) - MIDDLE_SLICE) % every == 0


def _is_intact(path: Path, member: ZipInfo) -> bool:
    if not path.is_file() or path.stat().st_size != member.file_size:
        return False
    return zlib.crc32(path.read_bytes()) == member.CRC


def _check_request(walnuts: list[int], every: int, orbits: list[int], url: str) -> None:
    if unknown := [walnut for walnut in walnuts if walnut not in WALNUTS]:
        raise InputError(f"There is no walnut {unknown[0]}. Give --walnuts numbers from 1 to {WALNUTS[-1]}.")
    if unknown := [orbit for orbit in orbits if orbit not in ORBITS]:
        raise InputError(f"There is no orbit {unknown[0]}. Give --projections 1, 2 or 3.")
    if every < 1:
        raise InputError(f"--every is {every}. Give 1 for all slices, or more for fewer.")
    try:
        usable = urlsplit(url).scheme in ("http", "https") and requests.Request("GET", url).prepare()
    except ValueError:
        usable = False
    if not usable:
        raise InputError(f"--url is '{url}', which is not a web address. Give one such as {ZENODO}.")
