"""What `pyproject.toml` and the lock file say, held against the source."""

import ast
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"].values()
SOURCES = [path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")]
NEEDED = [Requirement(line) for line in PROJECT["project"]["dependencies"]]


def test_every_subpackage_reaches_the_wheel():
    packages = {".".join(["plait", *path.parent.relative_to(ROOT).parts]) for path in SOURCES}
    assert packages == set(PROJECT["tool"]["setuptools"]["packages"])


def test_the_dependencies_are_what_the_source_imports_and_each_has_a_floor():
    imported = set()
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.partition(".")[0])
    # Only type checkers import typing_extensions, and they bring their own.
    imported -= {"plait", "typing_extensions", *sys.stdlib_module_names}
    outside = set(map(canonicalize_name, imported))
    assert outside == {canonicalize_name(requirement.name) for requirement in NEEDED}
    assert all(">=" in str(requirement.specifier) for requirement in NEEDED)


def test_the_lock_file_pins_all_that_is_needed_and_names_no_host():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    pins = [re.fullmatch(r"([\w.-]+)==([\w.]+)", line) for line in lines if line[0] != "#"]
    pinned = {canonicalize_name(pin[1]): pin[2] for pin in pins}
    waiting = [*NEEDED, *map(Requirement, PROJECT["project"]["optional-dependencies"]["dev"])]
    assert all(pinned[canonicalize_name(each.name)] in each.specifier for each in waiting)
    seen = set()
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        if name not in seen and (not requirement.marker or requirement.marker.evaluate()):
            seen.add(name)
            waiting += map(Requirement, metadata.requires(name) or ())
    assert seen - pinned.keys() == set()
