"""Checks of the device's files, which need no daemon."""

import os
import shlex
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

from plait.client.checks import Finding
from plait.config import paths, settings

# LevelDB needs room to compact, beyond that for the largest entry.
_FULL_BYTES = 64 * 2**20
_LOW_BYTES = 512 * 2**20


def files_of(home: str | None) -> paths.Paths:
    """The files of the daemon that a client with this `home` talks to."""
    if paths.find_socket(home) != paths.SYSTEM_SOCKET:
        return paths.resolve(home)
    socket = Path(paths.SYSTEM_SOCKET)
    return paths.Paths(Path("/var/lib/plait"), Path("/etc/plait/config.toml"), socket)


def check_files(device: paths.Paths) -> Iterator[Finding]:
    yield _settings(device.config_file)
    try:
        yield _key(device.key_file)
        if device.store.exists():
            yield _privacy(device)
    except PermissionError:
        yield Finding("key", "skipped", f"only the daemon's user may look in {device.state_dir}")
    yield _disk(device.state_dir)


def _settings(config_file: Path) -> Finding:
    try:
        exists = config_file.exists()
        settings.load(config_file)
    except PermissionError:
        return Finding("settings", "skipped", f"only the daemon's user may read {config_file}")
    except settings.ConfigError as error:
        return Finding("settings", "failed", str(error), "Mend the file, and restart the daemon.")
    return Finding("settings", "ok", str(config_file) if exists else f"no file at {config_file}")


def _key(key_file: Path) -> Finding:
    if not key_file.exists():
        return Finding(
            "key",
            "warning",
            f"there is no {key_file}",
            "The daemon makes one when it first starts. If this device had a key, put it back "
            "first: with a new one it must be invited again.",
        )
    mode = stat.S_IMODE(key_file.stat().st_mode)
    if mode & 0o077:
        return Finding(
            "key",
            "failed",
            f"{key_file} is open to other users (mode {mode:04o})",
            f"Run `chmod 600 {shlex.quote(str(key_file))}`. If someone may have read it, "
            "have this device revoked.",
        )
    return Finding("key", "ok", f"{key_file} is private")


def _privacy(device: paths.Paths) -> Finding:
    outer, inner = device.state_dir.stat().st_mode, device.store.stat().st_mode
    # Whoever may write the outer folder can swap the key or the socket.
    if outer & 0o022 or (outer & 0o011 and inner & 0o011):
        return Finding(
            "store",
            "warning",
            f"{device.state_dir} is open to other users (mode {stat.S_IMODE(outer):04o})",
            f"Run `chmod 700 {shlex.quote(str(device.state_dir))}`.",
        )
    return Finding("store", "ok", f"{device.store} is private")


def _disk(state_dir: Path) -> Finding:
    folder = next(each for each in (state_dir, *state_dir.parents) if os.path.exists(each))
    free_bytes = shutil.disk_usage(folder).free
    size = f"{free_bytes / 2**30:.1f} GiB" if free_bytes >= 2**30 else f"{free_bytes >> 20} MiB"
    detail = f"{size} free in {folder}"
    if free_bytes >= _LOW_BYTES:
        return Finding("disk", "ok", detail)
    return Finding(
        "disk",
        "failed" if free_bytes < _FULL_BYTES else "warning",
        detail,
        "Free some space. On a full disk commits fail and sync stops, until there is room again.",
    )
