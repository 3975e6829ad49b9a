"""This host's network interfaces, as far as other devices can use them."""

import fcntl
import ipaddress
import socket
import struct
import sys
from collections.abc import Iterable
from typing import NamedTuple

IP = ipaddress.IPv4Address | ipaddress.IPv6Address
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_SIOCGIFFLAGS = 0x8913
_IFREQ = struct.Struct("16sH22x")
_IFF_UP = 0x1
_IFF_LOOPBACK = 0x8
_IFF_RUNNING = 0x40
_IFF_MULTICAST = 0x1000
_IFF_POINTOPOINT = 0x10
# Interfaces with these names lead to containers and virtual machines, rarely to another device.
_INWARD_NAMES = ("br-", "cni", "docker", "lxc", "lxd", "podman", "virbr", "vboxnet", "vmnet")


class Address(NamedTuple):
    ip: IP
    network: Network


class Interface(NamedTuple):
    name: str
    number: int
    multicast: bool
    addresses: tuple[Address, ...]

    def source(self, version: int) -> IP | None:
        """The address from which to send mDNS, if the interface has one of this IP version.

        For IPv6 a link-local one is best: only then does the receiver learn the link.
        """
        ips = (address.ip for address in self.addresses if address.ip.version == version)
        return min(ips, key=lambda ip: ip.is_link_local != (version == 6), default=None)


def usable_interfaces() -> list[Interface]:
    """Those with a carrier and an address that is ready, loopback left out. Raises `OSError`."""
    # Importing ifaddr runs ldconfig, which a start should not wait for.
    import ifaddr

    interfaces = []
    for adapter in ifaddr.get_adapters():
        flags = _flags(adapter.name)
        if not (adapter.index and flags & _IFF_UP and flags & _IFF_RUNNING):
            continue
        addresses = []
        for each in adapter.ips:
            text = each.ip if isinstance(each.ip, str) else each.ip[0].partition("%")[0]
            own = ipaddress.ip_interface(f"{text}/{each.network_prefix}")
            if not own.ip.is_loopback and _is_ready(own.ip, adapter.index):
                addresses.append(Address(own.ip, own.network))
        if addresses and not flags & _IFF_LOOPBACK:
            multicast = bool(flags & _IFF_MULTICAST) and not flags & _IFF_POINTOPOINT
            interfaces.append(Interface(adapter.name, adapter.index, multicast, tuple(addresses)))
    return interfaces


def best_first(interfaces: Iterable[Interface]) -> list[IP]:
    """Their addresses, starting with those most likely to reach this host from another."""
    ranked = [
        (ip.is_link_local, each.name.startswith(_INWARD_NAMES), not each.multicast, ip.version, ip)
        for each in interfaces
        for ip, _ in each.addresses
    ]
    return list(dict.fromkeys(rank[-1] for rank in sorted(ranked, key=lambda rank: rank[:-1])))


def accepts(listen_host: str, ip: IP) -> bool:
    """Whether a listener bound to `listen_host` can be reached at `ip`. `::` is dual-stack."""
    bound = ipaddress.ip_address(listen_host.partition("%")[0])
    return bound == ip or (bound.is_unspecified and bound.version >= ip.version)


def _flags(name: str) -> int:
    if sys.platform != "linux":
        return _IFF_UP | _IFF_RUNNING | _IFF_MULTICAST
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        try:
            answer = fcntl.ioctl(probe, _SIOCGIFFLAGS, _IFREQ.pack(name.encode(), 0))
        except OSError:
            return 0
    return int(_IFREQ.unpack(answer)[1])


def _is_ready(ip: IP, interface_number: int) -> bool:
    # An IPv6 address is listed, but cannot be bound, until the kernel has checked it for doubles.
    if ip.version == 4:
        return True
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind((str(ip), 0, 0, interface_number))
    except OSError:
        return False
    return True
