import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from plait.config import paths


@pytest.fixture(autouse=True)
def user(tmp_path, monkeypatch):
    for name in ("PLAIT_HOME", "PLAIT_SOCKET", "XDG_STATE_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(paths, "SYSTEM_SOCKET", str(tmp_path / "system.sock"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("home", ["here", "~/here", Path("here"), "./other/../here/"])
def test_a_home_holds_everything_and_outranks_the_environment(user, monkeypatch, home):
    monkeypatch.setenv("PLAIT_HOME", "/elsewhere")
    monkeypatch.setenv("PLAIT_SOCKET", "/elsewhere.sock")
    assert vars(paths.resolve(home)) == {
        "state_dir": user / "here",
        "config_file": user / "here/config.toml",
        "key_file": user / "here/device.key",
        "store": user / "here/store",
        "socket": user / "here/control.sock",
        "lock_file": user / "here/daemon.lock",
    }
    assert paths.find_socket(home) == f"{user}/here/control.sock"


DEFAULT = ("~/.local/state/plait/control.sock", "~/.config/plait/config.toml")


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, DEFAULT),
        ({"XDG_RUNTIME_DIR": "/run/user/1000"}, DEFAULT),
        ({"PLAIT_HOME": "", "XDG_STATE_HOME": "relative", "XDG_CONFIG_HOME": ""}, DEFAULT),
        ({"PLAIT_HOME": "/h"}, ("/h/control.sock", "/h/config.toml")),
        ({"XDG_STATE_HOME": "/s"}, ("/s/plait/control.sock", DEFAULT[1])),
        ({"XDG_CONFIG_HOME": "/c", "PLAIT_SOCKET": "/p"}, ("/p", "/c/plait/config.toml")),
    ],
)
def test_daemon_and_client_agree(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    socket_path, config_file = map(os.path.expanduser, expected)
    found = paths.resolve(None)
    assert str(found.socket) == paths.find_socket(None) == socket_path
    assert str(found.config_file) == config_file


def test_only_a_user_with_no_device_falls_back_to_the_systems_daemon():
    own = paths.resolve(None)
    Path(paths.SYSTEM_SOCKET).touch()
    assert paths.find_socket(None) == paths.SYSTEM_SOCKET
    assert paths.find_socket("/h") == "/h/control.sock"
    own.state_dir.mkdir(parents=True)
    own.key_file.touch()
    assert paths.find_socket(None) == str(own.socket)


def test_a_path_too_long_for_a_socket_address_works(user):
    path = user / ("é" * 100) / "control.sock"
    path.parent.mkdir()
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        open_files = os.listdir("/proc/self/fd")
        with paths.socket_address(path) as address:
            server.bind(address)
        server.listen()
        with paths.socket_address(str(path)) as address:
            client.connect(address)
        assert path.is_socket()
        assert os.listdir("/proc/self/fd") == open_files


def test_finding_the_socket_loads_no_heavy_module():
    script = (
        "import os, sys; before = set(sys.modules);"
        f"names = {{}}; exec(open({paths.__file__!r}).read(), names); names['find_socket'](None);"
        "print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-S", "-c", script], text=True)
    assert loaded.split() == ["__future__"]
