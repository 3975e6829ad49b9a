"""Writes a database as a CAR file, checks that such a file is whole, and cuts it into batches."""

from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import cbor2
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from plait.client.connection import Json
from plait.client.files import car
from plait.client.files.disk import scratch_database
from plait.client.files.errors import BadFile
from plait.client.limits import SIGNATURE_DOMAIN

Progress = Callable[[int, int], None]

_ENTRY_FORMAT = 1
# One `entry.add` is one write to disk, and other writers wait for it.
_BATCH_ENTRIES = 1000
_BATCH_BYTES = 2 * 1024 * 1024


class Contents(NamedTuple):
    database: str
    entries: int


def write(call: Callable[..., Json], db: str, file: BinaryIO, moved: Progress) -> Json:
    page = call("entry.export", db=db)
    tips, count = page["tips"], 0
    file.write(car.header(map(bytes.fromhex, tips)))
    while True:
        file.writelines(car.block(b64decode(entry)) for entry in page["entries"])
        count += len(page["entries"])
        moved(count, page["total"])
        if page["next"] is None:
            return {"entries": count, "tips": tips}
        page = call("entry.export", db=db, after=page["next"])


def check(stream: BinaryIO, moved: Callable[[int], None] = lambda offset: None) -> Contents:
    """Read a backup to its end, and raise `BadFile` unless it is the whole history of its roots.

    Each entry names its parents by hash, so the signatures of the roots vouch for every byte.
    The daemon still judges each entry by itself.
    """
    roots, blocks = car.read(stream)
    wanted = set(roots)
    tips: set[bytes] = set()
    database, count = b"", 0
    with scratch_database() as seen:
        seen.execute("CREATE TABLE ids (id BLOB PRIMARY KEY) WITHOUT ROWID")
        for block in blocks:
            parents = _parents(block, signed=block.id in wanted)
            for parent in parents:
                if parent in tips:
                    tips.remove(parent)
                elif not seen.execute("SELECT 1 FROM ids WHERE id = ?", (parent,)).fetchone():
                    raise BadFile(
                        f"entry {parent.hex()} is missing: the block at byte {block.offset:,} "
                        "needs it first"
                    )
            if not parents and count:
                raise BadFile(f"the block at byte {block.offset:,} starts a second database")
            if not seen.execute("INSERT OR IGNORE INTO ids VALUES (?)", (block.id,)).rowcount:
                raise BadFile(f"the block at byte {block.offset:,} is in the file twice")
            tips.add(block.id)
            database, count = database or block.id, count + 1
            if count % _BATCH_ENTRIES == 0:
                moved(block.offset)
        for root in roots:
            if not seen.execute("SELECT 1 FROM ids WHERE id = ?", (root,)).fetchone():
                raise BadFile(
                    f"the file is cut short or altered: it ends without entry {root.hex()}, "
                    "which its header names"
                )
    if strays := tips - wanted:
        raise BadFile(f"the file is altered: its header does not cover entry {min(strays).hex()}")
    return Contents(database.hex(), count)


def _parents(block: car.Block, signed: bool) -> list[bytes]:
    try:
        entry = car.decode_map(block.data)
        parents = car.links(entry.get("next"))
    except BadFile as error:
        raise BadFile(f"the block at byte {block.offset:,} is no plait entry: {error}") from None
    if entry.get("v") != _ENTRY_FORMAT:
        raise BadFile(
            f"the block at byte {block.offset:,} is not in entry format {_ENTRY_FORMAT}. "
            "If a newer plait wrote this backup, restore it with that"
        )
    if signed:
        try:
            signature = entry.pop("sig")
            key = Ed25519PublicKey.from_public_bytes(entry["identity"])
            key.verify(signature, SIGNATURE_DOMAIN + cbor2.dumps(entry, canonical=True))
        except (InvalidSignature, KeyError, TypeError, ValueError, cbor2.CBORError):
            raise BadFile(
                f"the block at byte {block.offset:,} is altered: its signature is wrong"
            ) from None
    return parents


def batches(stream: BinaryIO) -> Iterator[list[str]]:
    """The parameters of one `entry.add` after another."""
    batch: list[str] = []
    batch_bytes = 0
    for block in car.read(stream)[1]:
        if batch and (len(batch) == _BATCH_ENTRIES or batch_bytes + len(block.data) > _BATCH_BYTES):
            yield batch
            batch, batch_bytes = [], 0
        batch.append(b64encode(block.data).decode())
        batch_bytes += len(block.data)
    if batch:
        yield batch
