"""`plait service`, against a `systemctl` that only notes how it is called."""

import json
import os
import signal
import subprocess

import pytest

from tests.daemon.namespaces import tool
from tests.daemons import BIN

SYSTEMCTL = """#!/bin/sh
echo "$*" >> "$HOME/calls"
case "$2" in
    is-active) exit "${ACTIVE:-3}" ;;
    "$FAILING") echo "$COMPLAINT" >&2; exit 1 ;;
esac
"""


class User:
    def __init__(self, home):
        self.home = home
        self.unit = home / ".config/systemd/user/plait.service"
        (home / "systemctl").write_text(SYSTEMCTL)
        (home / "systemctl").chmod(0o755)
        (home / "calls").touch()

    def service(self, *arguments, **variables):
        return subprocess.run(
            [BIN / "plait", "service", *arguments],
            env={"HOME": str(self.home), "PATH": str(self.home), **variables},
            cwd=self.home,
            capture_output=True,
            text=True,
        )

    @property
    def calls(self):
        calls = (self.home / "calls").read_text().splitlines()
        assert all(call.startswith("--user ") for call in calls)
        return [call.removeprefix("--user ") for call in calls]


@pytest.fixture
def user(tmp_path):
    return User(tmp_path)


def test_install_starts_this_installations_daemon_and_uninstall_keeps_the_data(user):
    done = user.service("install")
    assert done.returncode == 0, done.stderr
    assert str(user.unit) in done.stdout
    assert "loginctl enable-linger" in done.stderr
    assert f"\nExecStart={BIN}/plaitd\n" in user.unit.read_text()
    assert user.calls[-3:] == ["daemon-reload", f"enable {user.unit}", "restart plait.service"]
    assert json.loads(user.service("install", "--json").stdout) == {"unit": str(user.unit)}

    key = user.home / ".local/state/plait/device.key"
    key.parent.mkdir(parents=True)
    key.touch()
    assert user.service("uninstall").returncode == 0
    assert user.calls[-2:] == ["disable --now plait.service", "daemon-reload"]
    assert key.exists()
    assert os.listdir(user.unit.parent) == []
    assert user.service("uninstall").returncode == 3


def test_systemd_reads_an_awkward_home_as_it_was_typed(user):
    assert user.service("install", "--home", 'my "home" 100%h $x \\n é').returncode == 0
    dump = subprocess.run(
        [tool("systemd-analyze"), "verify", "--man=no", user.unit],
        env={"SYSTEMD_LOG_LEVEL": "debug", "SYSTEMD_LOG_TARGET": "console"},
        capture_output=True,
        text=True,
    )
    # The dump quotes as a shell does, and `$$` turns into `$` only when the command runs.
    assert rf'--home "{user.home}/my \"home\" 100%h \$\$x \\n é"' in dump.stdout


def test_the_unit_keeps_the_shells_folders(user):
    assert user.service("install", XDG_STATE_HOME="/my state").returncode == 0
    assert '\nEnvironment="XDG_STATE_HOME=/my state"\n' in user.unit.read_text()
    assert "plaitd --home /h\n" in user.service("show", PLAIT_HOME="/h").stdout


def test_a_line_break_in_a_path_cannot_add_a_setting(user):
    done = user.service("install", "--home", "a\nExecStartPre=b")
    assert (done.returncode, user.calls) == (1, [])
    assert "control codes" in done.stderr


def test_someone_elses_unit_is_left_alone(user):
    user.unit.parent.mkdir(parents=True)
    user.unit.write_text("[Service]\n")
    for action in ("install", "uninstall"):
        assert "was not written by plait" in user.service(action).stderr
    assert (user.unit.read_text(), user.calls) == ("[Service]\n", [])
    assert user.service("install", "--force").returncode == 0


@pytest.mark.parametrize(
    ("variables", "remedy"),
    [
        ({"PATH": "/nowhere"}, "has no `systemctl`"),
        ({"FAILING": "daemon-reload", "COMPLAINT": "Failed to connect to bus"}, "Log in directly"),
    ],
)
def test_with_no_manager_nothing_is_written(user, variables, remedy):
    done = user.service("install", **variables)
    assert done.returncode == 1
    assert remedy in done.stderr
    assert not user.unit.exists()


def test_a_failed_start_points_to_the_journal(user):
    done = user.service("install", FAILING="restart", COMPLAINT="Job failed.")
    assert (done.returncode, done.stdout) == (1, "")
    assert "Job failed.\n`journalctl --user -u plait" in done.stderr


def test_bad_settings_are_named_before_anything_starts(user):
    (user.home / "config.toml").write_text("colour = 1")
    done = user.service("install", "--home", user.home)
    assert (done.returncode, user.calls) == (1, [])
    assert "unknown setting 'colour'" in done.stderr


def test_a_daemon_started_by_hand_must_be_stopped_first(user, start):
    laptop = start("laptop")
    install = ("install", "--home", laptop.home)
    done = user.service(*install)
    assert done.returncode == 1 and "running outside systemd" in done.stderr
    assert f"Stop it with `kill {laptop.process.pid}`" in done.stderr
    assert not user.unit.exists()
    assert user.service(*install, ACTIVE="0").returncode == 0
    # A killed daemon leaves its socket behind.
    laptop.stop(signal.SIGKILL)
    assert user.service(*install).returncode == 0
