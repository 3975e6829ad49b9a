"""Which devices were heard on the network, where and how lately. No I/O and no clock of its own."""

import ipaddress
from dataclasses import dataclass
from typing import NamedTuple

from plait.config.interfaces import Interface

# With this many, a record still fits one packet.
MAX_ADDRESSES = 16
# Anyone on the network can announce, so the table has a bound: the longest silent goes first.
MAX_INSTANCES = 512
# The life of an address record in mDNS.
LIFETIME_S = 120.0
# Time to answer on a new network, before a device counts as left behind on the old one.
GRACE_S = 5.0
# With this many known answers, a query still fits one packet.
_MAX_FRESH = 24


class Sighting(NamedTuple):
    device_id: bytes
    hosts: list[str]
    port: int


@dataclass
class _Instance:
    sighting: Sighting
    expires_s: float


class Sightings:
    """A device has several instances when it was cloned, or killed and started again."""

    def __init__(self) -> None:
        self._instances: dict[str, _Instance] = {}
        self._interfaces: list[Interface] = []
        self._news: set[bytes] = set()

    def hear(self, name: str, sighting: Sighting | None, now_s: float) -> None:
        """Note an announcement, or with None a goodbye."""
        self._forget(name)
        if sighting:
            if len(self._instances) >= MAX_INSTANCES:
                self._forget(next(iter(self._instances)))
            self._instances[name] = _Instance(sighting, now_s + LIFETIME_S)
            self._news.add(sighting.device_id)

    def move(self, interfaces: list[Interface], now_s: float) -> None:
        """Note that this host's network has changed."""
        self._interfaces = interfaces
        for instance in self._instances.values():
            instance.expires_s = min(instance.expires_s, now_s + GRACE_S)

    def fresh(self, now_s: float) -> list[str]:
        """The instances that need not answer a query yet."""
        horizon_s = now_s + LIFETIME_S * 2 / 3
        names = [name for name, each in self._instances.items() if each.expires_s > horizon_s]
        return names[-_MAX_FRESH:]

    def next_expiry_s(self) -> float:
        return min((each.expires_s for each in self._instances.values()), default=float("inf"))

    def take_news(self, now_s: float) -> dict[bytes, list[tuple[str, int]]]:
        """The addresses, best first, of each device heard or lost since the last call."""
        for name in [name for name, each in self._instances.items() if each.expires_s <= now_s]:
            self._forget(name)
        news: dict[bytes, list[tuple[str, int]]] = {device_id: [] for device_id in self._news}
        self._news.clear()
        for instance in reversed(self._instances.values()):
            device_id, hosts, port = instance.sighting
            if device_id in news:
                addresses = [*news[device_id], *((host, port) for host in self._ranked(hosts))]
                news[device_id] = list(dict.fromkeys(addresses))[:MAX_ADDRESSES]
        return news

    def _forget(self, name: str) -> None:
        if instance := self._instances.pop(name, None):
            self._news.add(instance.sighting.device_id)

    def _ranked(self, hosts: list[str]) -> list[str]:
        own = [address for interface in self._interfaces for address in interface.addresses]
        ips = {host: ipaddress.ip_address(host.partition("%")[0]) for host in hosts}
        # Two hosts often have the same address on a bridge for containers. Only a device with no
        # other address is really on this host.
        foreign = [host for host in hosts if all(ips[host] != address.ip for address in own)]

        def rank(host: str) -> tuple[bool, bool, int]:
            on_link = any(ips[host] in address.network for address in own)
            return not on_link, ips[host].is_link_local, ips[host].version

        return sorted(foreign or hosts, key=rank)
