"""The daemon's settings: defaults, overridden by `config.toml`, overridden by flags."""

import codecs
import grp
import os
import re
import socket
import tomllib
import unicodedata
from collections.abc import Callable
from typing import Any

import msgspec

from plait.config.addresses import format_address, parse_address

# EX_CONFIG of sysexits.h. The systemd units do not restart after it.
EXIT_BAD_CONFIG = 78

LOG_LEVELS = ("debug", "info", "warning", "error")
# The longest host name that Linux allows, so that the default always fits.
MAX_NAME_LENGTH = 64
# Far above any real file; it stops a wrong link from filling memory.
_MAX_FILE_BYTES = 1 << 20


class ConfigError(Exception):
    """Names the setting, the file or flag that it came from, and what is wrong with it."""


def _host_name() -> str:
    printable = "".join(filter(str.isprintable, socket.gethostname()))
    return printable.partition(".")[0].strip()[:MAX_NAME_LENGTH] or "device"


class Settings(msgspec.Struct):
    """A `listen` of None means all interfaces, on the default port or another if that is taken."""

    name: str = msgspec.field(default_factory=_host_name)
    listen: str | None = None
    peers: list[str] = []
    discovery: bool = True
    socket_group: str | None = None
    log_level: str = "info"


def load(config_file: str | os.PathLike[str], **flags: Any) -> Settings:
    """Read the file, which may be missing, and apply the flags that are not None.

    Addresses come back in the spelling of `format_address`. Raises `ConfigError`.
    """
    values = {}
    for setting, value in _read(config_file).items():
        if setting not in _CHECKS:
            raise ConfigError(f"{config_file}: {_unknown(setting, value)}")
        values[setting] = _checked(setting, value, f"{config_file}: setting `{setting}`")
    for setting, value in flags.items():
        if value is not None:
            flag = "peer" if setting == "peers" else setting.replace("_", "-")
            values[setting] = _checked(setting, value, f"--{flag}")
    return Settings(**values)


def _read(config_file: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(config_file, "rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise ConfigError(f"{config_file}: cannot be read: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise ConfigError(f"{config_file}: is larger than 1 MiB, so it is no settings file")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise ConfigError(
            f"{config_file}: line {line} is not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = f"{error}{_culprit(text, str(error))}"
        raise ConfigError(f"{config_file}: is not valid TOML: {cause}") from None


def _culprit(text: str, message: str) -> str:
    """The line that a message of tomllib points at, with invisible characters spelt out."""
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    unquoted = "Invalid value" in message and line.isprintable()
    advice = '. Text goes in straight quotes, as in name = "laptop"' if unquoted else ""
    return f": {line!r:.200}{advice}"


def _encoding(data: bytes) -> str:
    # The mark of UTF-32 starts with that of UTF-16, so it is tried first.
    if data.startswith(codecs.BOM_UTF32_LE):
        return "utf-32-le"
    if data.startswith(codecs.BOM_UTF32_BE):
        return "utf-32-be"
    # TOML starts with an ASCII character and holds no NUL, which gives away unmarked UTF-16.
    if data.startswith(codecs.BOM_UTF16_LE) or data[1:2] == b"\0":
        return "utf-16-le"
    if data.startswith((codecs.BOM_UTF16_BE, b"\0")):
        return "utf-16-be"
    return "utf-8"


def _unknown(setting: str, value: object) -> str:
    import difflib

    if isinstance(value, dict):
        return f"unknown section {setting!r}; settings stand at the top of the file, in no section"
    if close := difflib.get_close_matches(setting.lower(), _CHECKS, n=1, cutoff=0.75):
        return f"unknown setting {setting!r}; did you mean `{close[0]}`?"
    return f"unknown setting {setting!r}; the settings are {', '.join(_CHECKS)}"


def _checked(setting: str, value: object, source: str) -> Any:
    kind, expected, check = _CHECKS[setting]
    try:
        typed = msgspec.convert(value, kind)
    except msgspec.ValidationError:
        raise ConfigError(f"{source} must be {expected}, not {value!r:.100}") from None
    try:
        return check(typed)
    except ValueError as error:
        raise ConfigError(f"{source}: {error}") from None


def _name(text: str) -> str:
    name = text.strip()
    if not 1 <= len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"a name has 1 to {MAX_NAME_LENGTH} characters")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in name):
        raise ValueError(f"{name!r} holds a control character or bytes that are not UTF-8")
    return name


def _listen(text: str) -> str:
    return format_address(*parse_address(text))


def _peers(texts: list[str]) -> list[str]:
    peers = []
    for text in texts:
        host, port = parse_address(text)
        if port == 0:
            raise ValueError(f"{text!r} has port 0, which cannot be dialled")
        peers.append(format_address(host, port))
    return list(dict.fromkeys(peers))


def _group(text: str) -> str:
    try:
        return grp.getgrnam(text).gr_name
    except (KeyError, ValueError):
        raise ValueError(f"this system has no group {text!r}") from None


def _log_level(text: str) -> str:
    if text.lower() not in LOG_LEVELS:
        raise ValueError(f"{text!r} is not one of {', '.join(LOG_LEVELS)}")
    return text.lower()


_CHECKS: dict[str, tuple[Any, str, Callable[[Any], object]]] = {
    "name": (str, "text in quotes", _name),
    "listen": (str, 'text such as "HOST:PORT"', _listen),
    "peers": (list[str], 'a list such as ["HOST:PORT"]', _peers),
    "discovery": (bool, "true or false, with no quotes", bool),
    "socket_group": (str, "a group's name in quotes", _group),
    "log_level": (str, "text in quotes", _log_level),
}
