"""n2i shards: list or clear the stored simulated scans."""

import argparse
import shlex

from n2i.cli.main import command_parser
from n2i.files import user_path

CACHE = "data/shards"
SUMMARY = "List or clear the stored simulated scans. n2i builds again those that it needs."
EXAMPLE = """examples:
  n2i shards                          what is there, and when it was last used
  n2i shards --clear --unused 30      delete those not used for 30 days"""


def run(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)

    from n2i.data.cache import cached_files

    files = [file for file in cached_files(arguments.cache) if file.idle_days >= (arguments.unused or -1)]
    kept = [file for file in files if file.contents == "damaged" or file.path.is_symlink()]
    for file in kept if arguments.clear else ():
        print(f"{file.path}: kept, since n2i cannot show that it wrote this file.")
        files.remove(file)
    total = f"{len(files)} files, {sum(file.size for file in files) / 1e6:,.1f} MB"
    if arguments.clear:
        for file in files:
            file.path.unlink(missing_ok=True)
        return print(f"{arguments.cache}: deleted {total}.")
    if files:
        print(f"{'MB':>7}  {'days unused':>11}  contents")
    for file in files:
        print(f"{file.size / 1e6:7.1f}  {max(0, int(file.idle_days)):11}  {file.contents}")
    hint = f" `{shlex.join(['n2i', 'shards', *argv, '--clear'])}` deletes them." if files else ""
    print(f"{arguments.cache}: {total}.{hint}")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("shards", SUMMARY, EXAMPLE)
    add = parser.add_argument
    add("--cache", "--data.cache", type=user_path, default=CACHE, metavar="DIR", help="default: %(default)s")
    add("--unused", type=float, metavar="DAYS", help="only those that no run has used for so long")
    add("--clear", action="store_true", help="delete them; other files in the folder stay")
    return parser
