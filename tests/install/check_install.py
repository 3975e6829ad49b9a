"""Installs plait as its users do: outside the checkout, with no compiler.

This downloads packages, so `make test` leaves it out: run `make test-wheel` or `make test-install`.
`PYTHONS` lists the interpreters to try.
"""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

from tests.daemons import BIN

ROOT = Path(__file__).parents[2]
PYTHONS = os.environ.get("PYTHONS", "").split() or [sys.executable]
LOCKED = ("--constraint", ROOT / "requirements.lock")

pytestmark = pytest.mark.timeout(900)
each_python = pytest.mark.parametrize("python", PYTHONS)

APP = """
from plait.client import connect
from plait.protocol.control.results import Status

with connect() as plait:
    status: Status = plait.status()
    wrong: int = status.device.name
"""


def run(*command, cwd, check=True, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    env = {**inherited, "CC": "false", "CXX": "false", **variables}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert not (check and done.returncode), f"{command} failed:\n{done.stdout}{done.stderr}"
    return done.stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """A repository whose one commit is the work tree, less what git ignores."""
    copy = tmp_path_factory.mktemp("checkout")
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false")
    for step in (("init",), ("add", "."), ("commit", "--message", "Copy")):
        run(*git, *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def wheel(checkout):
    # `build` makes the wheel from the source archive, which checks both.
    run(sys.executable, "-m", "build", cwd=checkout)
    [built] = (checkout / "dist").glob("*.whl")
    return built


@pytest.fixture(scope="module")
def uv(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uv")
    run(BIN / "pip", "install", *LOCKED, "--prefix", folder, "uv", cwd=folder)
    return next(folder.rglob("bin/uv"))


@pytest.fixture(params=["wheel", "git"])
def source(request, checkout):
    return (
        request.getfixturevalue("wheel") if request.param == "wheel" else f"git+file://{checkout}"
    )


def pip_install(python, folder, *arguments):
    run(python, "-m", "venv", "env", cwd=folder)
    run("env/bin/pip", "install", "--only-binary", ":all:", *arguments, cwd=folder)
    return folder / "env/bin"


def assert_works(programs, folder):
    assert run(programs / "plait", "demo", cwd=folder)
    for flags in ((), ("--system",)):
        unit = run(programs / "plait", "service", "show", *flags, cwd=folder)
        assert f"\nExecStart={(programs / 'plaitd').resolve()}\n" in unit
    # The demo runs with discovery off, so it loads neither zeroconf nor ifaddr.
    python = (programs / "plait").resolve().with_name("python")
    run(python, "-c", "import ifaddr, plait.daemon.mdns", cwd=folder)


def test_locked_wheel_holds_the_source_and_nothing_else(checkout, wheel):
    folders = ("client", "config", "core", "daemon", "protocol", "systemd")
    expected = {f"plait/{name}" for name in run("git", "ls-files", *folders, cwd=checkout).split()}
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected


@each_python
def test_locked_wheel_runs_and_shows_its_types(python, wheel, tmp_path):
    programs = pip_install(python, tmp_path, *LOCKED, wheel)
    assert_works(programs, tmp_path)
    (tmp_path / "app.py").write_text(APP)
    mypy = (BIN / "mypy", "--strict", "--python-executable", programs / "python", "app.py")
    errors = [
        line for line in run(*mypy, cwd=tmp_path, check=False).split("\n") if "error:" in line
    ]
    assert len(errors) == 1, errors
    assert errors[0].startswith("app.py:7: error: Incompatible types")


@each_python
def test_pip(python, source, tmp_path):
    assert_works(pip_install(python, tmp_path, source), tmp_path)


def uv_install(uv, python, folder, *arguments):
    folders = {"UV_TOOL_DIR": f"{folder}/tools", "UV_TOOL_BIN_DIR": f"{folder}/bin"}
    options = ("--python", python, "--no-python-downloads")
    run(uv, "tool", "install", *options, *arguments, cwd=folder, **folders)
    return folder / "bin"


@each_python
def test_uv(uv, python, source, tmp_path):
    assert_works(uv_install(uv, python, tmp_path, source), tmp_path)


@each_python
def test_the_oldest_dependencies_allowed(python, wheel, tmp_path):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = [line.replace(">=", "==", 1) for line in project["dependencies"]]
    assert_works(pip_install(python, tmp_path, wheel, *floors), tmp_path)
