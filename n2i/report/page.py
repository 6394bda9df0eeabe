"""Filling a template. Every value is escaped, and a page loads nothing from outside itself."""

from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from n2i import __version__
from n2i.files import write_text
from n2i.report import pictures


def write_page(path: Path, template: str, **values: Any) -> None:
    html = _environment().get_template(template).render(version=__version__, **values)
    write_text(path, html.encode(errors="replace").decode())  # a path may hold bytes that are not UTF-8


@cache  # compiling a template takes longer than filling it
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("n2i.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = lambda value: f"{value:.3g}".replace("-", "−")
    environment.globals["bars"] = {
        "grey": pictures.colour_bar(pictures.GREY),
        "signed": pictures.colour_bar(pictures.SIGNED),
    }
    return environment
