"""`plait service`: run the daemon under systemd."""

import os
import re
import socket
import struct
import subprocess
import sys
import sysconfig
from importlib import resources
from pathlib import Path

import click

from plait.client.cli.common import Run, command, examples_text, hint, say
from plait.client.errors import ConflictError, InvalidError, NotFoundError, PlaitError
from plait.config import paths, settings

_UNIT = "plait.service"
# How each unit that this command writes begins.
_MARK = "# plait's user unit."
# The service manager does not see the shell's variables, so the unit repeats those that move files.
_PATH_VARIABLES = ("XDG_STATE_HOME", "XDG_CONFIG_HOME")
_ANSWER_TIMEOUT_S = 5


@click.group(epilog=examples_text(["plait service install", "plait service uninstall"]))
def service() -> None:
    """Run the daemon under systemd."""


@command("install", group=service, examples=["plait service install"])
@click.option("--force", is_flag=True, help="Replace a unit file that this command did not write.")
def install(run: Run, force: bool) -> None:
    """Start the daemon now and at every login, or restart it after an upgrade."""
    text = _user_unit(run.home)
    device = paths.resolve(run.home)
    try:
        settings.load(device.config_file)
    except settings.ConfigError as error:
        raise InvalidError(str(error)) from None
    unit_file = _unit_file()
    if not force:
        _refuse_foreign(unit_file, "Move it away, or replace it with --force.")
    # Reloading first shows whether there is a manager, before anything is written.
    _systemctl("daemon-reload")
    if not _systemctl("is-active", _UNIT, check=False):
        _refuse_running(device)
    unit_file.parent.mkdir(parents=True, exist_ok=True)
    draft = unit_file.with_name(f".{_UNIT}.new")
    draft.write_text(text, encoding="utf-8")
    draft.replace(unit_file)
    _systemctl("daemon-reload")
    # By path, since the manager may have another XDG_CONFIG_HOME than this shell.
    _systemctl("enable", str(unit_file))
    _systemctl("restart", _UNIT, remedy="`journalctl --user -u plait -e` shows why.")
    if not run.printed_json({"unit": str(unit_file)}):
        say(f"Installed and started {unit_file}")
    hint(
        "The daemon stops when you log out. To have it run from boot, turn on lingering:\n"
        "  loginctl enable-linger"
    )


@command("uninstall", group=service, examples=["plait service uninstall"])
def uninstall(run: Run) -> None:
    """Stop the daemon and remove its unit. The key and the databases stay."""
    unit_file = _unit_file()
    if not unit_file.exists():
        raise NotFoundError(f"no user unit is installed ({unit_file} does not exist).")
    _refuse_foreign(unit_file, "Run `systemctl --user disable --now plait`, and delete it.")
    _systemctl("disable", "--now", _UNIT)
    unit_file.unlink(missing_ok=True)
    _systemctl("daemon-reload")
    if not run.printed_json({"unit": str(unit_file)}):
        say(f"Stopped and removed {unit_file}")
    hint("This device's key and databases were kept.")


@command(
    "show",
    group=service,
    examples=[
        "plait service show",
        "plait service show --system | sudo tee /etc/systemd/system/plait.service",
    ],
)
@click.option("--system", is_flag=True, help="The system unit, in place of the user's.")
def show(run: Run, system: bool) -> None:
    """Print a unit file for this installation, and change nothing."""
    if system and run.home:
        raise click.UsageError("The system unit keeps its files in /var/lib/plait: drop --home.")
    text = _render("system", [], {}) if system else _user_unit(run.home)
    if system and _daemon_program().startswith(("/home/", "/root/")):
        hint("The system unit cannot see home folders: install plait in /opt/plait instead.")
    if not run.printed_json({"text": text}):
        sys.stdout.write(text)


def _unit_file() -> Path:
    return Path(paths.config_home(), "systemd", "user", _UNIT)


def _refuse_foreign(unit_file: Path, remedy: str) -> None:
    if unit_file.exists() and not unit_file.read_bytes().startswith(_MARK.encode()):
        raise ConflictError(f"{unit_file} was not written by plait.\n{remedy}")


def _refuse_running(device: paths.Paths) -> None:
    try:
        with socket.socket(socket.AF_UNIX) as link, paths.socket_address(device.socket) as address:
            link.settimeout(_ANSWER_TIMEOUT_S)
            link.connect(address)
            pid, _, _ = struct.unpack(
                "3i", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            )
    except OSError:
        return
    # A process in another PID namespace shows as 0, and `kill 0` would hit the user's own shell.
    how = f"`kill {pid}`" if pid else "SIGTERM"
    raise ConflictError(
        f"a daemon is running outside systemd (on {device.socket}).\n"
        f"Stop it with {how}, or Ctrl-C in its terminal, and run this command again. "
        "The service takes over its key and databases."
    )


def _user_unit(home: str | None) -> str:
    if folder := paths.chosen_home(home):
        return _render("user", ["--home", folder], {})
    variables = {
        name: value for name in _PATH_VARIABLES if os.path.isabs(value := os.environ.get(name, ""))
    }
    if os.environ.get("PLAIT_SOCKET"):
        variables["PLAIT_SOCKET"] = str(paths.resolve().socket)
    return _render("user", [], variables)


def _render(kind: str, arguments: list[str], variables: dict[str, str]) -> str:
    template = resources.files("plait.systemd").joinpath(kind, _UNIT).read_text(encoding="utf-8")
    # systemd expands `$` in a command's arguments, but neither in its path nor in Environment.
    words = [_daemon_program(), *(argument.replace("$", "$$") for argument in arguments)]
    lines = [
        f"ExecStart={' '.join(map(_quoted, words))}",
        *(f"Environment={_quoted(f'{name}={value}')}" for name, value in variables.items()),
    ]
    return re.sub(r"(?m)^ExecStart=.*$", lambda _: "\n".join(lines), template)


def _quoted(word: str) -> str:
    if not word.isprintable():
        raise InvalidError(f"a unit file cannot hold {word!r}; use a path with no control codes.")
    if re.fullmatch(r"[\w/.=@+-]+", word):
        return word
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return f'"{escaped}"'


def _daemon_program() -> str:
    """The `plaitd` of this very installation, which need not be on PATH."""
    for folder in (sysconfig.get_path("scripts"), os.path.dirname(os.path.realpath(sys.argv[0]))):
        program = os.path.join(folder, "plaitd")
        if os.access(program, os.X_OK):
            if re.search(r"""["'\\]""", program):
                raise InvalidError(
                    f"systemd runs no program with a quote or a backslash in its path: {program}\n"
                    "Install plait in another folder."
                )
            return program
    raise PlaitError("`plaitd` is not installed beside `plait`.\nInstall plait again.")


def _systemctl(*arguments: str, check: bool = True, remedy: str = "") -> bool:
    try:
        done = subprocess.run(
            ["systemctl", "--user", *arguments], capture_output=True, text=True, errors="replace"
        )
    except FileNotFoundError:
        raise PlaitError(
            "this system has no `systemctl`.\nHave its own service manager run `plaitd`."
        ) from None
    if check and done.returncode:
        cause = done.stderr.strip() or f"exit code {done.returncode}"
        if "connect to" in cause and "bus" in cause:
            remedy = (
                "systemd runs no manager for this user here. Log in directly, not through su or "
                "sudo; in a container, run `plaitd` yourself."
            )
        message = f"`systemctl --user {' '.join(arguments)}` failed: {cause}\n{remedy}"
        raise PlaitError(message.rstrip())
    return done.returncode == 0
