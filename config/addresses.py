"""Network addresses as people type them: HOST:PORT, with an IPv6 host in brackets."""

import ipaddress
import re

# "PLAI" on a telephone's keys, and below the range from which kernels pick ports of their own.
DEFAULT_PORT = 7524

_MAX_HOST_LENGTH = 253
_HOST_NAME = re.compile(r"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?")
# Interface names are at most 15 bytes.
_SCOPE = re.compile(r"[A-Za-z0-9_.@-]{1,15}")


def parse_address(text: str) -> tuple[str, int]:
    """The host, in one spelling and without brackets, and the port: `DEFAULT_PORT` if left out.

    Port 0 passes, since a listener may ask for it. Raises `ValueError`.
    """
    try:
        return _parse(text.strip())
    except ValueError as error:
        raise ValueError(f"{text[:300]!r} is not an address: {error}") from None


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _parse(text: str) -> tuple[str, int]:
    if "://" in text:
        raise ValueError("write HOST:PORT, with no scheme before it")
    if text.startswith("["):
        host, bracket, rest = text[1:].partition("]")
        if not bracket or rest[:1] not in ("", ":"):
            raise ValueError("write an IPv6 address as [HOST]:PORT")
        return _ipv6_host(host), _port(rest[1:]) if rest else DEFAULT_PORT
    if text.count(":") > 1:
        raise ValueError(f"put an IPv6 host in brackets, as in [::1]:{DEFAULT_PORT}")
    host, colon, port = text.partition(":")
    return _plain_host(host), _port(port) if colon else DEFAULT_PORT


def _port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or int(text) > 65535:
        raise ValueError("the port must be a number from 0 to 65535")
    return int(text)


def _ipv6_host(text: str) -> str:
    try:
        address = ipaddress.IPv6Address(text)
    except ValueError:
        raise ValueError("the brackets hold no IPv6 address") from None
    if address.scope_id and not _SCOPE.fullmatch(address.scope_id):
        raise ValueError("what follows % must name an interface")
    return str(address)


def _plain_host(text: str) -> str:
    if not text:
        raise ValueError("the host is missing (to listen on all interfaces, write [::]:PORT)")
    try:
        host = text.encode("idna").decode().lower()
    except UnicodeError:
        host = ""
    if len(host) > _MAX_HOST_LENGTH or not _HOST_NAME.fullmatch(host):
        raise ValueError("the host is neither a name nor an IP address")
    if host.isdigit():
        raise ValueError("the host is missing before the port")
    if re.fullmatch(r"[0-9.]+", host):
        # The resolver would take 10.1 or 010.0.0.1 and reach a host that nobody meant.
        try:
            ipaddress.IPv4Address(host)
        except ValueError:
            raise ValueError("an IPv4 host is four numbers from 0 to 255") from None
    return host
