"""`n2i export`: a finished result in another form."""

from n2i.cli.console import Console
from n2i.cli.flags import add_flags, parse
from n2i.cli.main import command_parser
from n2i.volumes.output.options import ExportOptions

SUMMARY = "Write a finished result, or a batch, again. What no flag changes stays as it is."
EXAMPLES = """examples:
  n2i export out/tooth --out out/tooth16 --dtype uint16 --box auto --format bigtiff
  n2i export out/tooth --out out/milder --strength 0.7"""


def run(argv: list[str]) -> None:
    parser = command_parser("export", SUMMARY, EXAMPLES)
    parser.add_argument("path", metavar="DIR", help="the --out of `n2i reconstruct`")
    parser.add_argument("--out", required=True, metavar="NEW", help="the folder to write")
    add_flags(parser, ExportOptions)
    args = parse(parser, argv)
    ExportOptions.of(args)  # it refuses before the imports
    from n2i.volumes.exporting import export

    with Console() as console:
        console.say(f"Reading {args['path']}.")
        export(progress=console, **args)
