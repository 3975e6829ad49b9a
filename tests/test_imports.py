"""Each folder imports only what its job allows."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

MAY_IMPORT = {
    "core": ["plait.core"],
    "protocol": ["plait.protocol", "plait.core"],
    "config": ["plait.config"],
    "daemon": ["plait.daemon", "plait.core", "plait.protocol", "plait.config"],
    "client": ["plait.client", "plait.config", "plait.protocol.control"],
    # The client loads this part, so it must not bring in the core.
    "protocol/control": ["plait.protocol.control"],
}
NETWORK = ["trio", "anyio", "asyncio", "socket", "ssl", "zeroconf", "http"]
DISK = ["plyvel", "plyvel_next", "pathlib", "shutil", "tempfile", "subprocess"]
CLOCK = ["time", "datetime", "threading"]
MUST_NOT_IMPORT = {
    "core": NETWORK,
    "protocol": NETWORK + DISK + CLOCK,
    "client": ["trio", "zeroconf", "plyvel", "plyvel_next"],
}


def imports_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_of(folder):
    files = sorted((ROOT / folder).rglob("*.py"))
    assert files
    return [
        (str(file.relative_to(ROOT)), name)
        for file in files
        for name in imports_in(file.read_text())
    ]


def is_within(name, packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_the_scan_sees_every_form_of_import():
    source = "import a.b, c\nfrom plait import core\ndef f():\n    from .x import y"
    assert set(imports_in(source)) == {"a.b", "c", "plait.core", ".x.y"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_the_layers_below_it_and_by_full_name(folder):
    ours = [each for each in imports_of(folder) if each[1].startswith(("plait.", "."))]
    assert [each for each in ours if not is_within(each[1], MAY_IMPORT[folder])] == []


@pytest.mark.parametrize("folder", MUST_NOT_IMPORT)
def test_a_folder_keeps_away_from_what_is_not_its_job(folder):
    assert [e for e in imports_of(folder) if is_within(e[1], MUST_NOT_IMPORT[folder])] == []


def test_the_core_loads_no_event_loop_and_no_tls():
    loaded = loaded_by("from plait.core import *\nimport plait.core.replica")
    assert not loaded & {"trio", "anyio", "asyncio", "ssl", "zeroconf"}


def test_the_library_and_every_command_load_nothing_of_the_daemon():
    loaded = loaded_by(
        "from plait.client import *\nfrom plait.client.cli.root import run\nrun(['--help'])"
    )
    assert "plait.client.cli.writing" in loaded
    assert not loaded & {"trio", "zeroconf", "plyvel", "plyvel_next", "plait.core", "plait.daemon"}


def test_a_plain_get_loads_no_library(start):
    laptop = start("laptop")
    laptop.call("db.create", name="notes")
    laptop.put("notes", "prefs", "theme", "dark")
    arguments = ["plait", "get", "notes", "prefs", "theme", "--home", str(laptop.home)]
    loaded = loaded_by(
        f"from plait.client.main import main\nsys.argv = {arguments}\nassert main() == 0"
    )
    assert "plait.client.quick" in loaded
    assert not loaded & {"click", "rich", "msgspec", "socket"}
