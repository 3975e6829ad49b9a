"""Where members were last reached, and which databases this device should hold.

It lies outside LevelDB, so that after a repair the daemon still knows whom to ask for what.
"""

import logging
import threading
from pathlib import Path

import msgspec
from msgspec import Struct

from plait.config.addresses import parse_address
from plait.core.durable import write_file
from plait.core.errors import StorageError

log = logging.getLogger("plait")

Address = tuple[str, int]

# Home, work, a VPN, and one more.
_ADDRESSES_EACH = 4


class Contact(Struct):
    name: str
    addresses: list[Address] = []
    version: str | None = None
    last_seen: int | None = None

    def reached_at(self, address: Address) -> None:
        others = [known for known in self.addresses if known != address]
        self.addresses = [address, *others][:_ADDRESSES_EACH]


class _Pages(Struct):
    contacts: dict[str, Contact] = {}
    added_peers: list[str] = []
    databases: list[str] = []


class Book:
    def __init__(self, file: Path) -> None:
        self._file = file
        self._saving = threading.Lock()
        self._saved = b""
        try:
            self._saved = file.read_bytes()
            self.pages = msgspec.json.decode(self._saved, type=_Pages)
            for text in (*self.pages.contacts, *self.pages.databases):
                bytes.fromhex(text)
            for text in self.pages.added_peers:
                parse_address(text)
            for contact in self.pages.contacts.values():
                contact.addresses = [at for at in contact.addresses if 0 < at[1] < 2**16]
        except (OSError, ValueError, msgspec.DecodeError) as error:
            if not isinstance(error, FileNotFoundError):
                log.warning("%s cannot be read (%s), so known addresses are forgotten", file, error)
            self.pages = _Pages()

    def contact(self, device: bytes) -> Contact | None:
        return self.pages.contacts.get(device.hex())

    def save(self) -> None:
        """Blocks. Any thread may call it."""
        with self._saving:
            data = msgspec.json.encode(self.pages)
            if data != self._saved:
                try:
                    write_file(self._file, data)
                except OSError as error:
                    raise StorageError(f"cannot write {self._file}: {error.strerror}") from None
                self._saved = data
