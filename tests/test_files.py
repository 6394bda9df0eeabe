import csv
import errno
import os
import shutil
from functools import partial
from pathlib import Path

import pytest

from n2i import InputError, fingerprints
from n2i.errors import explained
from n2i.files import atomic, user_path, write_csv, write_text
from n2i.fingerprints import code_fingerprint, fingerprint
from n2i.folders import locked
from n2i.training.runs.writer import file_name


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(OSError, match=r"a\.txt'"), atomic(path) as hidden:
        hidden.write_text("ne")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_names_stay_text_in_a_csv_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", [{"name": name, "value": -1.5} for name in ("=1+1", "@a", 'a,"b"')])
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows[1:] == [["'=1+1", "-1.5"], ["'@a", "-1.5"], ['a,"b"', "-1.5"]]


def test_a_slices_name_cannot_leave_its_folder():
    assert file_name("/../a b/../7") == "_/a b/_/00007.tiff"


def test_the_longest_name_is_written(tmp_path):
    write_text(path := tmp_path / ("x" * 255), "text")
    assert path.read_text() == "text"


def test_a_tilde_is_read_as_by_a_shell_however_often(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for given in ("./~x", "./~", "./~root/x", "~nouser/x"):
        assert user_path(user_path(given)) == tmp_path / given
    assert user_path("~/x") == Path.home() / "x"


def test_an_impossible_path_is_refused_with_its_cause(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "file").touch()
    for name, way_out in {
        "x" * 300: "shorter",
        "loop/x": "links",
        "a\0": "another",
        "file/x": "folder",
    }.items():
        with pytest.raises((InputError, OSError)) as failure, locked(user_path(tmp_path / name)):
            pass
        assert way_out in (explained(failure.value) if failure.type is OSError else str(failure.value))
    assert len(list(tmp_path.iterdir())) == 2


def test_a_file_system_without_locks_is_used_without(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)
    for code in errno.ENOSYS, errno.ENOLCK:  # noqa: B007
        (tmp_path / ".n2i.lock").touch()  # of a run that was killed
        with locked(tmp_path):
            (tmp_path / "result").touch()
        assert [path.name for path in tmp_path.iterdir()] == ["result"]


def edit(path, position, keep_time):
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(position)
        file.write(b"x")
    os.utime(path, ns=(0, before.st_mtime_ns + (not keep_time)))
    path.rename(moved := path.with_name("moved"))  # a new inode, since a clock's tick can outlast all this
    shutil.copy2(moved, path)


def test_a_small_file_is_known_by_its_contents_alone(tmp_path):
    (path := tmp_path / "a").write_bytes(bytes(3_000_000))
    before = fingerprint([path], tmp_path)
    assert before == "276c0166f7d32da6096c"  # unfinished results hold such values
    os.utime(path, (1, 1))
    assert fingerprint([path], tmp_path) == before
    edit(path, 2_999_999, keep_time=True)
    assert fingerprint([path], tmp_path) != before


def test_a_huge_file_is_known_by_samples_and_its_time(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprints, "READ_BYTES", 2**20)
    with (path := tmp_path / "a").open("wb") as file:
        file.truncate(2**22)
    seen = [fingerprint([path], path)]
    assert fingerprint([copy := shutil.copy2(path, tmp_path / "b")], copy) == seen[0]
    for position, keep_time in (2**21, True), (0, False):
        edit(path, position, keep_time)
        seen.append(fingerprint([path], path))
    assert len(set(seen)) == 3


def test_a_method_is_known_by_its_code_and_what_is_bound_to_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (source := tmp_path / "own_method.py").write_text("RATE = 1\ndef solve(y, steps=1): return RATE * y\n")
    from own_method import solve

    seen = [code_fingerprint(each) for each in (solve, partial(solve, steps=2), partial(solve, steps=3))]
    assert code_fingerprint("own_method.solve") == seen[0]
    source.write_text(source.read_text().replace("RATE = 1", "RATE = 2"))
    assert len({*seen, code_fingerprint(solve)}) == 4
