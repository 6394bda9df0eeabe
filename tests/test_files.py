import csv

import pytest

from n2i.files import atomic, write_csv
from n2i.training.runs.writer import file_name


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(OSError, match=r"a\.txt'"), atomic(path) as partial:
        partial.write_text("ne")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_names_stay_text_in_a_csv_and_numbers_stay_numbers(tmp_path):
    write_csv(tmp_path / "a.csv", [{"name": name, "value": -1.5} for name in ("=1+1", "@a", 'a,"b"')])
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert rows[1:] == [["'=1+1", "-1.5"], ["'@a", "-1.5"], ['a,"b"', "-1.5"]]


def test_a_slices_name_cannot_leave_its_folder():
    assert file_name("/../a b/../7") == "_/a b/_/00007.tiff"
