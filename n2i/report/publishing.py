"""Putting a study's report in place of the one before it, and of nothing else."""

import json
import shutil
from pathlib import Path

from n2i.evaluation.stored import read_json, reading
from n2i.files import atomic, write_text
from n2i.fingerprints import fingerprint
from n2i.folders import begins, delete, files_at, refuse_foreign, survey

FORMAT = 1
RECORD = "report/.written.json"  # the fingerprint of each file, which covers its name
# Without a record, as from an earlier release, only the first bytes tell.
UNRECORDED = {
    r".*\.html": lambda path: b"<footer>Made by n2i " in path.read_bytes(),
    r".*\.csv": begins(rb"method,psnr,ssim(,psnr_ci95,|\s*$)|variant,run,|first,second,|method,kind,|\s*$"),
    r".*\.md": begins(rb"\| [^\n]*\n\| :-- \|"),
    r".*\.tex": begins(rb"% Needs \\usepackage\{booktabs\}"),
    r".*\.svg": lambda path: b"<dc:title>n2i</dc:title>" in path.read_bytes(),
}


def publish(draft: Path, runs: Path) -> None:
    """Copy the files of `draft` into `runs`. An earlier report's others go, lest they pass for this one's."""
    new = {file.relative_to(draft).as_posix(): fingerprint([file], draft) for file in files_at(draft)}
    recorded = _recorded(runs)
    rules = {".*": lambda path: fingerprint([path], runs) in recorded} if recorded else UNRECORDED
    replaced = survey(runs, new, rules)
    refuse_foreign(replaced.foreign)
    # A copy that the user has made of a table begins as the table does.
    tables = survey(runs, ["report/tables", "report/figures"], rules).own if recorded else []
    earlier = {*replaced.own, *tables}
    _record(runs, [*new.values(), *(fingerprint([file], runs) for file in earlier)])  # in case of a kill
    for name in new:
        with atomic(runs / name) as partial:
            shutil.copyfile(draft / name, partial)
    delete(runs, (), earlier - {runs / name for name in new})
    _record(runs, list(new.values()))


def _recorded(runs: Path) -> set[str]:
    path = runs / RECORD
    with reading(path, "Delete it, and report again."):
        return set(read_json(path, FORMAT)["files"]) if path.is_file() else set()


def _record(runs: Path, fingerprints: list[str]) -> None:
    write_text(runs / RECORD, json.dumps({"format": FORMAT, "files": sorted(set(fingerprints))}) + "\n")
