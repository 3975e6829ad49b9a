"""Opens the control socket, and lets in only its owner."""

import errno
import grp
import logging
import os
import socket
import struct
from contextlib import suppress
from pathlib import Path

import trio

from plait.config.paths import socket_address
from plait.core.errors import ForbiddenError, PlaitError, TooLargeError
from plait.daemon.control.app import App
from plait.daemon.control.context import Services
from plait.daemon.control.jsonrpc import error_line

log = logging.getLogger("plait")

# Each takes a thread, and a second one while it watches.
MAX_APPS = 256
_SO_PEERGROUPS = 59
_ACCEPT_RETRY_S = 0.1


def open_socket(path: Path, group: str | None) -> socket.socket:
    """The caller holds the home's lock, so a socket that is there already is a dead daemon's."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        with socket_address(path) as address:
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(address) == 0:
                    raise OSError(errno.EADDRINUSE, "another daemon answers there")
            path.unlink(missing_ok=True)
            listener.bind(address)
        path.chmod(0o660 if group else 0o600)
        if group:
            os.chown(path, -1, grp.getgrnam(group).gr_gid)
    except OSError as error:
        listener.close()
        raise OSError(error.errno, f"cannot open the socket {path}: {error.strerror}") from None
    listener.listen(MAX_APPS)
    listener.setblocking(False)
    return listener


def _may_connect(client: socket.socket, group_id: int | None) -> bool:
    credentials = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    _, user_id, primary_group = struct.unpack("iII", credentials)
    if user_id in (0, os.geteuid()):
        return True
    groups = [primary_group]
    with suppress(OSError):
        groups += memoryview(client.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)).cast("I")
    return group_id in groups


async def serve(listener: socket.socket, services: Services) -> None:
    group = services.device.settings.socket_group
    group_id = grp.getgrnam(group).gr_gid if group else None
    apps: set[App] = set()

    async def run(app: App) -> None:
        try:
            await app.run()
        finally:
            apps.remove(app)

    async with trio.open_nursery() as nursery:
        while True:
            await trio.lowlevel.wait_readable(listener)
            try:
                client, _ = listener.accept()
            except OSError as error:
                log.warning("cannot accept an app: %s", error.strerror)
                await trio.sleep(_ACCEPT_RETRY_S)
                continue
            if not _may_connect(client, group_id):
                _turn_away(client, ForbiddenError("only the daemon's owner may use this socket"))
            elif len(apps) >= MAX_APPS:
                _turn_away(client, TooLargeError(f"the daemon has {MAX_APPS} connections already"))
            else:
                apps.add(app := App(client, services))
                nursery.start_soon(run, app)


def _turn_away(client: socket.socket, error: PlaitError) -> None:
    with client, suppress(OSError):
        client.send(error_line(None, error), socket.MSG_DONTWAIT)
