"""Checks of how this device stands with the others."""

import shlex
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from plait.client.checks import Finding
from plait.client.device import Client
from plait.client.errors import PlaitError
from plait.client.twin import Blocking
from plait.protocol.control.results import MemberState, Status

# Each unreachable member takes a timeout, so they are tried side by side.
_CHECKS_AT_ONCE = 16


def check_databases(status: Status) -> Iterator[Finding]:
    for database in status.databases:
        check = f"database {database.name}"
        if database.revoked_by or database.role == "revoked":
            remedy = "Have an admin invite this device again, or delete it with `plait leave`."
            yield Finding(check, "failed", "this device is revoked", remedy)
        elif database.paused:
            remedy = f"Run `plait sync resume {shlex.quote(database.name)}`."
            yield Finding(check, "warning", "sync is paused", remedy)
        else:
            for member in database.members:
                if member.state == "refused" and member.role != "revoked":
                    detail = f"{member.name} does not sync it: {member.reason}"
                    yield Finding(check, "warning", detail, "Run `plait doctor` on that device.")


def check_static_peers(status: Status) -> Iterator[Finding]:
    for peer in status.peers:
        if peer.id is None and peer.last_error:
            yield Finding(
                f"peer {peer.address}",
                "warning",
                peer.last_error,
                "Start plait there and let its port through the firewall, or drop the address "
                "with `plait peer remove` or from the setting `peers`.",
            )


def check_members(client: Client[Blocking], status: Status) -> Iterator[Finding]:
    members = {
        member.id: member
        for database in status.databases
        for member in database.members
        if member.role != "revoked"
    }
    pool = ThreadPoolExecutor(_CHECKS_AT_ONCE)
    try:
        yield from pool.map(lambda each: _check_member(client, each, status), members.values())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _check_member(client: Client[Blocking], member: MemberState, status: Status) -> Finding:
    check = f"member {member.name}"
    try:
        answer = client.call("peer.check", device=member.id)
    except PlaitError as error:
        answer = {"reachable": False, "error": error.message}
    if not answer["reachable"]:
        remedy = (
            "See that it is on, that plaitd runs there, and that its firewall lets the port "
            "through. On another network, or on Wi-Fi that keeps guests apart, name its address "
            "with `plait peer add HOST:PORT`."
        )
        if "protocol version" in (answer["error"] or ""):
            remedy = "Upgrade plait on the device that has the older version."
        return Finding(check, "failed", f"cannot be reached: {answer['error']}", remedy)
    detail = f"reached at {answer['address']}, plait {answer['version']}"
    if answer["version"] != status.version:
        remedy = f"This device runs {status.version}. They sync, but upgrade the older one."
        return Finding(check, "warning", detail, remedy)
    return Finding(check, "ok", detail)
