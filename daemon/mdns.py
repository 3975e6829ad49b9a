"""plait's mDNS record, spoken through zeroconf on a fixed set of interfaces.

An instance of `_plait._tcp.local.` has the TXT keys `id`, the device ID in hex, and `v`, the
protocol version. Its name and its host name mean nothing.

Importing this module is slow. zeroconf runs on a thread of its own, on which `on_heard` is called.
"""

import contextlib
import ipaddress
import re
import socket
import threading
from collections.abc import Callable, Iterable

import zeroconf
from zeroconf import const

from plait.config.interfaces import IP, Interface
from plait.daemon.sightings import MAX_ADDRESSES, Sighting

SERVICE_TYPE = "_plait._tcp.local."

_IPV4_MAPPED = ipaddress.ip_network("::ffff:0:0/96")
_FLUSH_TIMEOUT_S = 1.0


def make_record(
    label: str, device_id: bytes, protocol_version: int, ips: list[IP], port: int
) -> zeroconf.ServiceInfo:
    # A host name of its own keeps the record from clashing with the one that Avahi defends.
    return zeroconf.ServiceInfo(
        SERVICE_TYPE,
        f"{label}.{SERVICE_TYPE}",
        port=port,
        properties={"id": device_id.hex(), "v": str(protocol_version)},
        server=f"{label}.local.",
        addresses=[ip.packed for ip in ips[:MAX_ADDRESSES]],
    )


class Responder:
    """Answers for `record`, if there is one, and hears others. Opening and closing it block.

    `on_heard` gets an instance's name, and None in place of a sighting when it says goodbye.
    """

    def __init__(
        self,
        interfaces: list[Interface],
        record: zeroconf.ServiceInfo | None,
        on_heard: Callable[[str, Sighting | None], None],
    ) -> None:
        self.record = record
        self._zeroconf = zeroconf.Zeroconf(interfaces=_sources(interfaces))
        self._zeroconf.add_listener(_Listener(self._zeroconf, on_heard), None)
        if record:
            # The name holds a random part, so there is no need to probe for it.
            self._soon(self._zeroconf.registry.async_add, record)

    def announce(self) -> None:
        if self.record:
            self._zeroconf.send(self._zeroconf.generate_service_broadcast(self.record, None))

    def withdraw(self, record: zeroconf.ServiceInfo) -> None:
        self._zeroconf.send(self._zeroconf.generate_service_broadcast(record, 0))

    def ask(self, known: Iterable[str]) -> None:
        """Ask every instance but those `known` to answer."""
        # Answers come by multicast: where another responder shares the port, only one of the two
        # would get a unicast.
        query = zeroconf.DNSOutgoing(const._FLAGS_QR_QUERY)
        query.add_question(zeroconf.DNSQuestion(SERVICE_TYPE, const._TYPE_PTR, const._CLASS_IN))
        for name in (*known, self.record.name) if self.record else known:
            pointer = zeroconf.DNSPointer(
                SERVICE_TYPE, const._TYPE_PTR, const._CLASS_IN, const._DNS_OTHER_TTL, name
            )
            query.add_answer_at_time(pointer, 0)
        self._zeroconf.send(query)

    def close(self) -> None:
        """Send what is queued, and no goodbye: zeroconf's own takes a quarter of a second."""
        if self.record:
            self._soon(self._zeroconf.registry.async_remove, self.record)
        flushed = threading.Event()
        self._soon(flushed.set)
        flushed.wait(_FLUSH_TIMEOUT_S)
        with contextlib.suppress(zeroconf.Error):
            self._zeroconf.close()

    def _soon(self, function: Callable[..., object], *arguments: object) -> None:
        assert self._zeroconf.loop is not None
        self._zeroconf.loop.call_soon_threadsafe(function, *arguments)


def _sources(interfaces: list[Interface]) -> list[str | int]:
    sources: list[str | int] = []
    for interface in interfaces:
        for version in (4, 6):
            if (ip := interface.source(version)) and str(ip) not in sources:
                sources.append(str(ip))
            elif ip and version == 6:
                # VLANs of one card share a link-local address, so it does not name the interface.
                sources.append(interface.number)
    return sources


class _Listener(zeroconf.RecordUpdateListener):
    """Unlike zeroconf's browser, it also reports an announcement that changes nothing."""

    def __init__(
        self, owner: zeroconf.Zeroconf, on_heard: Callable[[str, Sighting | None], None]
    ) -> None:
        super().__init__()
        self._zeroconf = owner
        self._on_heard = on_heard
        self._touched: set[str] = set()

    def async_update_records(
        self, zc: zeroconf.Zeroconf, now: float, records: list[zeroconf.RecordUpdate]
    ) -> None:
        for update in records:
            record = update.new
            if record.is_expired(now):
                if isinstance(record, zeroconf.DNSPointer) and record.key == SERVICE_TYPE:
                    self._on_heard(record.alias_key, None)
            elif isinstance(record, zeroconf.DNSAddress):
                self._touched.update(
                    service.key for service in zc.cache.async_entries_with_server(record.key)
                )
            else:
                self._touched.add(record.key)

    def async_update_records_complete(self) -> None:
        touched, self._touched = self._touched, set()
        for name in touched:
            if name.endswith(f".{SERVICE_TYPE}") and (sighting := self._look_up(name)):
                self._on_heard(name, sighting)

    def _look_up(self, name: str) -> Sighting | None:
        try:
            record = zeroconf.ServiceInfo(SERVICE_TYPE, name)
        except zeroconf.Error:
            return None
        record.load_from_cache(self._zeroconf)
        device_id = record.properties.get(b"id") or b""
        version = record.properties.get(b"v") or b""
        if not (record.port and version.isdigit() and re.fullmatch(rb"[0-9a-f]{64}", device_id)):
            return None
        hosts = [host for host in map(_dialable, record.parsed_scoped_addresses()) if host]
        if not hosts:
            return None
        return Sighting(bytes.fromhex(device_id.decode()), hosts[:MAX_ADDRESSES], record.port)


def _dialable(text: str) -> str | None:
    host, _, scope = text.partition("%")
    ip = ipaddress.ip_address(host)
    # A stranger's record must not steer this device at its own loopback.
    if ip.is_loopback or ip.is_multicast or ip.is_unspecified or ip.is_reserved:
        return None
    if ip.version == 4:
        return host
    if ip in _IPV4_MAPPED:
        return None
    if not ip.is_link_local:
        return host
    try:
        return f"{host}%{socket.if_indextoname(int(scope))}"
    except (OSError, ValueError):
        return None
