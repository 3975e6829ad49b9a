"""Checks of the listener and of multicast, made from outside the daemon."""

import ipaddress
import secrets
import socket
import struct
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from plait.client.checks import Finding
from plait.config.addresses import DEFAULT_PORT, parse_address
from plait.config.interfaces import Interface, usable_interfaces
from plait.protocol.control.results import Status

_CONNECT_TIMEOUT_S = 3.0
_MDNS_PORT = 5353
_MDNS_GROUPS = {4: "224.0.0.251", 6: "ff02::fb"}
# A DNS message after its ID: no flags, and one question, for the PTR records of plait's service.
_QUERY = struct.pack(">5H", 0, 1, 0, 0, 0) + b"\6_plait\4_tcp\5local\0" + struct.pack(">2H", 12, 1)
# Together they outlast the time that a daemon takes to open mDNS after its start.
_QUERIES = 6
_ANSWER_TIMEOUT_S = 0.5
_MAX_PACKET_BYTES = 9000
_USE_STATIC_PEERS = "name a device's address with `plait peer add HOST:PORT`"


def check_listener(status: Status) -> Iterator[Finding]:
    for address in status.listen:
        host, port = parse_address(address)
        ip = ipaddress.ip_address(host)
        own = ("127.0.0.1" if ip.version == 4 else "::1") if ip.is_unspecified else host
        error = _try_connecting(own, port)
        if error and host == "::":
            # Where IPv6 is turned off, a dual-stack listener still serves IPv4.
            error = _try_connecting("127.0.0.1", port)
        if error:
            yield Finding(
                "listener",
                "failed",
                f"{address} takes no connection: {error}",
                f"Let TCP port {port} through the firewall. If this host no longer has the "
                "address, change `listen` and restart the daemon.",
            )
        elif ip.is_loopback:
            yield Finding(
                "listener",
                "warning",
                f"{address} can be reached from this host only",
                "To let other devices dial in, remove `listen` or --listen, and restart.",
            )
        else:
            note = "" if port == DEFAULT_PORT else f" (the default port is {DEFAULT_PORT})"
            yield Finding("listener", "ok", f"{address} takes connections{note}")


def _try_connecting(host: str, port: int) -> str | None:
    try:
        # Binding to the address first makes sure that it is still this host's own.
        socket.create_connection((host, port), _CONNECT_TIMEOUT_S, (host, 0)).close()
    except OSError as error:
        return error.strerror or str(error)
    return None


def check_multicast(status: Status) -> list[Finding]:
    """Ask for plait devices on each interface, and expect this one's daemon to answer.

    The question passes this host's firewall in both directions, but no switch or access point.
    """
    if not status.discovery:
        return [Finding("multicast", "skipped", "discovery is off")]
    if all(ipaddress.ip_address(parse_address(each)[0]).is_loopback for each in status.listen):
        return [Finding("multicast", "skipped", "a listener on loopback is not announced")]
    interfaces = usable_interfaces()
    with ThreadPoolExecutor(max_workers=32) as pool:
        findings = list(pool.map(lambda each: _check_interface(each, status), interfaces))
    if not any(interface.multicast for interface in interfaces):
        remedy = f"Connect to a local network, or {_USE_STATIC_PEERS}."
        findings.append(Finding("multicast", "failed", "no interface can carry mDNS", remedy))
    return findings


def _check_interface(interface: Interface, status: Status) -> Finding:
    check = f"multicast on {interface.name}"
    if not interface.multicast:
        return Finding(check, "skipped", f"it carries none; {_USE_STATIC_PEERS}")
    errors = {
        f"IPv{version}": _try_asking(interface, version, status.device.id)
        for version in (4, 6)
        if interface.source(version)
    }
    if not any(errors.values()):
        return Finding(check, "ok", f"the daemon answers over {' and '.join(errors)}")
    return Finding(
        check,
        "failed" if all(errors.values()) else "warning",
        "; ".join(f"{family}: {error or 'works'}" for family, error in errors.items()),
        f"Let UDP port {_MDNS_PORT} through the firewall, in and out. If Avahi runs here, set "
        f"`disallow-other-stacks=no` in its settings. Or {_USE_STATIC_PEERS}.",
    )


def _try_asking(interface: Interface, version: int, device_id: str) -> str | None:
    source = interface.source(version)
    assert source is not None
    scope = () if version == 4 else (0, interface.number)
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    try:
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((str(source), 0, *scope))
            if version == 4:
                probe.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, source.packed)
            for _ in range(_QUERIES):
                query = secrets.token_bytes(2) + _QUERY
                probe.sendto(query, (_MDNS_GROUPS[version], _MDNS_PORT, *scope))
                if _hears(probe, f"id={device_id}".encode()):
                    return None
    except OSError as error:
        return f"cannot send ({error.strerror})"
    return "the daemon does not answer"


def _hears(probe: socket.socket, text: bytes) -> bool:
    deadline_s = time.monotonic() + _ANSWER_TIMEOUT_S
    while (left_s := deadline_s - time.monotonic()) > 0:
        probe.settimeout(left_s)
        try:
            if text in probe.recv(_MAX_PACKET_BYTES):
                return True
        except TimeoutError:
            break
    return False
