"""Each decoder as a function of bytes that raises only if the decoder has a bug, with samples.

Where a checksum or a hash would stop nearly all inputs, each is also tried behind a right one.
"""

import io
import json
import zlib
from contextlib import suppress

from plait.client.files import backup, car
from plait.client.files.errors import BadFile
from plait.core import cbor
from plait.core.crdts.registry import BUILT_IN
from plait.core.entry import Entry, check_signature
from plait.core.errors import InvalidError, PlaitError
from plait.core.grants import grants_in
from plait.core.text import encode_code
from plait.daemon.control import jsonrpc
from plait.protocol import frames
from plait.protocol.control.methods import METHODS
from plait.protocol.messages import Entries, PeerError
from plait.protocol.sync import parse_batch
from plait.protocol.tickets import format_ticket, parse_ticket
from tests.model import Key, Model, granting, id_of, replacing
from tests.protocol.samples import DB, MESSAGES, TICKET


def entry(data):
    with suppress(InvalidError):
        parsed = Entry(data)
        assert cbor.encode(cbor.LINKED.decode(data)) == data
        for delta in parsed.payload:
            if crdt := BUILT_IN.get(delta.type):
                with suppress(InvalidError):
                    crdt.view(crdt.merge(crdt.empty(), crdt.decode(delta.data)))
        grants_in(parsed)
        check_signature(parsed)


def frame(data):
    for stream in (data, len(data).to_bytes(4) + data):
        reader = frames.FrameReader(frames.MAX_FRAME_BYTES)
        reader.feed(stream)
        with suppress(PeerError):
            for message in reader:
                assert frames.decode_message(frames.encode_frame(message)[4:]) == message


def batch(data):
    for packed in (data, zlib.compress(data, 1)):
        with suppress(PeerError):
            raws = frames.unpack_entries(packed)
            assert frames.unpack_entries(frames.pack_entries(raws)) == raws
            parse_batch(Entries(DB, packed))


def ticket(data):
    checksummed = "plait1" + encode_code(data, b"plait ticket v1\0")
    for text in (data.decode(errors="surrogateescape"), checksummed):
        with suppress(InvalidError):
            parsed = parse_ticket(text)
            assert parse_ticket(format_ticket(parsed)) == parsed


def archive(data):
    for content in (data, car.header([id_of(data)]) + car.block(data)):
        with suppress(BadFile):
            backup.check(io.BytesIO(content))


def request(data):
    parsed = jsonrpc.parse_line(data)
    for each in parsed if isinstance(parsed, list) else [parsed]:
        if each.error:
            assert isinstance(each.error, PlaitError)
            line = jsonrpc.error_line(each.id, each.error)
        else:
            assert isinstance(each.params, METHODS[each.method].params)
            line = jsonrpc.result_line(each.id, {})
        assert not line or json.loads(line)["jsonrpc"] == "2.0"


def _history():
    model, key = Model(), Key("laptop")
    model.create(key)
    model.write(key, None, granting((Key("phone"), "write")))
    model.write(key, None, {("a", "kv"): {"k": [1.5, None, 2**70]}, ("b", "counter"): {"k": -1}})
    model.write(key, None, {("c", "doc"): {"k": {"x": replacing({"y": "z"})}}})
    model.write(key, None, {("d", "set"): {"k": [False, {b"\x01": [[], [bytes(8)]]}]}})
    return model.raws()


def _line(method, **params):
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}).encode()


_RAWS = _history()
_PACKED = frames.pack_entries(_RAWS[:2])
_FRAMES = [frames.encode_frame(message) for message in MESSAGES]
_OP = {"op": "put", "store": "s", "key": "k", "path": ["a"], "value": {"n": [1.5, "\ud800"]}}

TARGETS = {
    "entry": (entry, _RAWS),
    "frame": (frame, [b"".join(_FRAMES), *(each[4:] for each in _FRAMES)]),
    "batch": (batch, [_PACKED, zlib.decompress(_PACKED)]),
    "ticket": (
        ticket,
        [format_ticket(TICKET).encode(), cbor.encode([DB, DB, bytes(16), TICKET.addresses])],
    ),
    "car": (archive, [car.header([id_of(_RAWS[2])]) + b"".join(map(car.block, _RAWS[:3])), *_RAWS]),
    "request": (
        request,
        [
            _line("commit", db="notes", ops=[_OP]),
            _line("scan", db="notes", store="s", limit=5, where={"a": 1}),
            b"[%s,%s]" % (_line("status"), _line("invite", db="notes", expires_in=1e3)),
        ],
    ),
}
