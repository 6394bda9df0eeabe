import ast
import re
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import n2i

PACKAGE = Path(n2i.__file__).parent
ORDER = ["physics", "passes", "networks", "baselines", "objectives", "scans", "data", "training"]
ORDER += ["evaluation", "report", "volumes", "studies", "cli"]
KNOW_LIGHTNING = {"data", "training", "volumes", "studies", "cli"}


@cache
def imports(folder):
    found = []
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in statements(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found += [(path.name, alias.name.split(".")) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                found += [(path.name, [*node.module.split("."), alias.name]) for alias in node.names]
    return found


def statements(node):
    """At any depth. Unlike `ast.walk`, it does not go through the expressions."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from statements(child)


def test_every_folder_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_before_it(folder):
    later = ORDER[ORDER.index(folder) + 1 :]
    assert not [
        (file, name) for file, name in imports(folder) if name[0] == "n2i" and name[1:2] and name[1] in later
    ]


@pytest.mark.parametrize("folder", sorted(set(ORDER) - KNOW_LIGHTNING))
def test_the_mathematics_does_not_know_lightning(folder):
    assert not [file for file, name in imports(folder) if "lightning" in name[0]]


@pytest.mark.parametrize("folder", ORDER[:-1])
def test_no_parsed_arguments_leave_the_commands(folder):
    assert not [file for file, name in imports(folder) if name[0] == "argparse" or name[-1] == "Namespace"]


@pytest.mark.parametrize("folder", ORDER[1:])
def test_only_physics_asks_a_geometry_for_its_class(folder):
    asking = re.compile(r"(isinstance|issubclass)\([^()]*\b(\w+Beam|PointSource|Stack|VolumeGeometry)\b")
    assert not [path.name for path in (PACKAGE / folder).rglob("*.py") if asking.search(path.read_text())]


def test_a_class_name_belongs_to_one_class():
    names = Counter(
        name
        for path in PACKAGE.rglob("*.py")
        for name in re.findall(r"^class ([A-Z]\w*)", path.read_text("utf-8"), re.M)
    )
    assert not {name for name, count in names.items() if count > 1}
