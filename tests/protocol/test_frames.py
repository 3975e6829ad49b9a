import random
import tracemalloc
import zlib
from typing import get_args

import cbor2
import pytest

from plait.core.entry import MAX_ENTRY_BYTES
from plait.protocol import frames
from plait.protocol import messages as m
from plait.protocol.frames import FrameReader, decode_message, encode_frame, unpack_entries
from plait.protocol.messages import PeerError
from tests.protocol.samples import DB, ENCODINGS, MESSAGES, A


def test_every_message_has_a_pinned_encoding():
    assert {type(message) for message in MESSAGES} == set(get_args(m.AnyMessage))


@pytest.mark.parametrize(("message", "text"), ENCODINGS, ids=[type(x).__name__ for x in MESSAGES])
def test_encoding(message, text):
    body = bytes.fromhex(text)
    assert encode_frame(message) == len(body).to_bytes(4, "big") + body
    assert decode_message(body) == message


@pytest.mark.parametrize("piece_bytes", [1, 7, 10**6])
def test_a_stream_reads_the_same_however_it_is_cut(piece_bytes):
    stream = b"".join(map(encode_frame, MESSAGES))
    reader, found = FrameReader(frames.HANDSHAKE_FRAME_BYTES), []
    for start in range(0, len(stream), piece_bytes):
        reader.feed(stream[start : start + piece_bytes])
        found += reader
    assert found == MESSAGES


def test_further_fields_are_ignored():
    assert decode_message(cbor2.dumps(["done", DB, 4, {"later": 1}])) == m.Done(DB, 4)


@pytest.mark.parametrize(
    "body",
    [
        b"",
        cbor2.dumps(["ping", True]) + b"\0",
        cbor2.dumps({"type": "ping"}),
        cbor2.dumps(["shout", DB]),
        cbor2.dumps(["done", DB]),
        cbor2.dumps(["done", DB[1:], 1]),
        cbor2.dumps(["done", DB.hex()[:44], 1]),
        cbor2.dumps(["done", DB, -1]),
        cbor2.dumps(["done", DB, 2**53]),
        cbor2.dumps(["done", DB, True]),
        cbor2.dumps(["refuse", DB, "bored"]),
        cbor2.dumps(["ping", True, cbor2.CBORTag(35, "a+")]),
        b"\x83\x64ping\xf5" + b"\x81" * 100 + b"\0",
        b"\x9f\x64ping\xf5\xff",
    ],
    ids=lambda body: body.hex()[:12] + body.hex()[-6:],
)
def test_a_malformed_frame_is_the_peers_fault(body):
    with pytest.raises(PeerError, match="malformed"):
        decode_message(body)


def test_a_large_frame_is_refused_on_its_length_alone():
    reader = FrameReader(frames.MAX_FRAME_BYTES)
    reader.feed((frames.MAX_FRAME_BYTES + 1).to_bytes(4))
    with pytest.raises(PeerError, match="too large"):
        list(reader)


def test_the_limit_can_rise_between_two_frames_of_one_read():
    large = m.Entries(DB, bytes(5000))
    reader = FrameReader(frames.HANDSHAKE_FRAME_BYTES)
    reader.feed(encode_frame(m.Ping(False)) + encode_frame(large))
    assert next(iter(reader)) == m.Ping(False)
    reader.limit_bytes = frames.MAX_FRAME_BYTES
    assert list(reader) == [large]


def test_only_entries_may_fill_a_large_frame():
    padding = bytes(frames.SMALL_FRAME_BYTES)
    for fields in (["show", DB, "", "", padding], ["entries", DB, b"", [[]] * len(padding)]):
        with pytest.raises(PeerError, match="holds no entries"):
            decode_message(cbor2.dumps(fields))


def test_the_largest_batch_fits_a_frame_though_nothing_compresses():
    rng = random.Random(0)
    raws = [rng.randbytes(1031) for _ in range(127)] + [rng.randbytes(MAX_ENTRY_BYTES)]
    reader = FrameReader(frames.MAX_FRAME_BYTES)
    reader.feed(encode_frame(m.Entries(DB, frames.pack_entries(raws))))
    assert [unpack_entries(message.packed) for message in reader] == [raws]


def test_tips_in_a_message_are_limited():
    def tips(count):
        return cbor2.dumps(["tips", DB, [A] * count, A, 1, False, 0, 0])

    assert len(decode_message(tips(1024)).tips) == 1024
    with pytest.raises(PeerError, match="length <= 1024"):
        decode_message(tips(1025))


def test_a_batch_is_zlib_around_lengths_and_bytes():
    assert zlib.decompress(frames.pack_entries([b"ab", b"c"])) == b"\0\0\0\x02ab\0\0\0\x01c"


def test_a_compression_bomb_is_refused_without_being_unpacked():
    bomb = zlib.compress(bytes(64 * 1024 * 1024), 1)
    tracemalloc.start()
    try:
        with pytest.raises(PeerError, match="too large"):
            unpack_entries(bomb)
        assert tracemalloc.get_traced_memory()[1] < 3 * frames.MAX_BATCH_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("packed", "problem"),
    [
        (b"no zlib", "does not decompress"),
        (frames.pack_entries([b"abc"])[:-1], "cut short"),
        (frames.pack_entries([b"abc"]) + b"\0", "bytes after its end"),
        (zlib.compress(b"\0\0\0\x05abc"), "an entry of a batch is cut short"),
        (zlib.compress(b"\0\0"), "an entry of a batch is cut short"),
        (frames.pack_entries([b""] * 1025), "over 1024 entries"),
    ],
    ids=range(6),
)
def test_a_bad_batch_is_refused_by_name(packed, problem):
    with pytest.raises(PeerError, match=problem):
        unpack_entries(packed)
