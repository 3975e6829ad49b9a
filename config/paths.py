"""Where a device keeps its files, and where a client finds its daemon.

Every `plait` command imports this module, so it loads nothing that Python has not loaded already.
That is also why it reads the two XDG variables itself.

The socket lies in the state folder and not in `XDG_RUNTIME_DIR`: cron and ssh often leave that
variable unset, and a daemon and a client that disagreed on it would miss each other.
"""

from __future__ import annotations

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from pathlib import Path

SYSTEM_SOCKET = "/run/plait/control.sock"

_SOCKET_NAME = "control.sock"
_KEY_NAME = "device.key"
# sockaddr_un holds 104 bytes on the BSDs and 108 on Linux, the closing zero included.
_MAX_SOCKET_PATH_BYTES = 103


class Paths:
    """The files of one device. All paths are absolute; none need exist yet."""

    def __init__(self, state_dir: Path, config_file: Path, socket: Path) -> None:
        self.state_dir = state_dir
        self.config_file = config_file
        self.socket = socket
        self.key_file = state_dir / _KEY_NAME
        self.store = state_dir / "store"
        self.lock_file = state_dir / "daemon.lock"


def resolve(home: str | os.PathLike[str] | None = None) -> Paths:
    """Everything under `home`, else under `PLAIT_HOME`, else in the XDG folders."""
    from pathlib import Path

    if folder := chosen_home(home):
        return Paths(Path(folder), Path(folder, "config.toml"), Path(folder, _SOCKET_NAME))
    state_dir = Path(_state_dir())
    config_file = Path(config_home(), "plait", "config.toml")
    return Paths(state_dir, config_file, Path(_chosen_socket() or state_dir / _SOCKET_NAME))


def find_socket(home: str | os.PathLike[str] | None = None) -> str:
    """The socket that a client connects to."""
    if folder := chosen_home(home):
        return os.path.join(folder, _SOCKET_NAME)
    if socket := _chosen_socket():
        return socket
    state_dir = _state_dir()
    # The key decides, not the socket: while a user's own daemon restarts, that user's writes must
    # not go to another device.
    if not os.path.exists(os.path.join(state_dir, _KEY_NAME)) and os.path.exists(SYSTEM_SOCKET):
        return SYSTEM_SOCKET
    return os.path.join(state_dir, _SOCKET_NAME)


def chosen_home(home: str | os.PathLike[str] | None) -> str | None:
    """The folder that `home` or `PLAIT_HOME` names, or None where the XDG folders apply."""
    return _absolute(home or os.environ.get("PLAIT_HOME"))


def config_home() -> str:
    return _xdg_folder("XDG_CONFIG_HOME", "~/.config")


class socket_address:
    """Gives an address for `bind` or `connect` that reaches `path`, however long that is."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = os.fspath(path)
        self._folder_fd: int | None = None

    def __enter__(self) -> str:
        if len(os.fsencode(self._path)) <= _MAX_SOCKET_PATH_BYTES or not hasattr(os, "O_PATH"):
            return self._path
        folder, name = os.path.split(self._path)
        self._folder_fd = os.open(folder or ".", os.O_PATH | os.O_DIRECTORY)
        return f"/proc/self/fd/{self._folder_fd}/{name}"

    def __exit__(self, *_: object) -> None:
        if self._folder_fd is not None:
            os.close(self._folder_fd)
            self._folder_fd = None


def _chosen_socket() -> str | None:
    return _absolute(os.environ.get("PLAIT_SOCKET"))


def _state_dir() -> str:
    return os.path.join(_xdg_folder("XDG_STATE_HOME", "~/.local/state"), "plait")


def _xdg_folder(variable: str, default: str) -> str:
    # The XDG specification has programs ignore a relative path.
    folder = os.environ.get(variable, "")
    return folder if os.path.isabs(folder) else os.path.abspath(os.path.expanduser(default))


def _absolute(path: str | os.PathLike[str] | None) -> str | None:
    # Shells leave the tilde of `--home=~/x` alone, as unit files do.
    return os.path.abspath(os.path.expanduser(path)) if path else None
