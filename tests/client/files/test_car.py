import io
import json
from hashlib import sha256
from pathlib import Path

import cbor2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.client.files import backup, car
from plait.client.files.errors import BadFile

VECTORS = json.loads((Path(__file__).parents[2] / "core" / "entry-vectors.json").read_text())
ENTRIES = [bytes.fromhex(each["bytes"]) for each in VECTORS["valid"]]
TIPS = [bytes.fromhex(tip) for tip in VECTORS["tips"]]


def archive(entries=ENTRIES, roots=TIPS):
    return car.header(roots) + b"".join(map(car.block, entries))


def check(data):
    return backup.check(io.BytesIO(data))


WHOLE = archive()
CONTENTS = (VECTORS["valid"][0]["id"], len(ENTRIES))


def test_a_whole_file_passes():
    assert check(WHOLE) == CONTENTS


def test_a_file_cut_anywhere_is_refused():
    for length in range(1, len(WHOLE), 7):
        with pytest.raises(BadFile, match="cut short"):
            check(WHOLE[:length])


@pytest.mark.parametrize("count", range(len(ENTRIES)))
def test_a_file_cut_between_blocks_is_refused(count):
    with pytest.raises(BadFile, match="cut short"):
        check(archive(ENTRIES[:count]))


@pytest.mark.parametrize("place", range(len(ENTRIES)))
def test_a_missing_block_is_named(place):
    with pytest.raises(BadFile, match=VECTORS["valid"][place]["id"]):
        check(archive(ENTRIES[:place] + ENTRIES[place + 1 :]))


def test_a_flipped_bit_is_refused_wherever_it_is():
    for place in [*range(150), *range(150, len(WHOLE), 11)]:
        altered = bytearray(WHOLE)
        altered[place] ^= 1 << place % 8
        with pytest.raises(BadFile):
            check(altered)


def rewritten(**fields):
    """A backup whose last entry is changed, with every hash made to fit."""
    last = cbor2.dumps(cbor2.loads(ENTRIES[-1]) | fields, canonical=True)
    return archive([*ENTRIES[:-1], last], [sha256(last).digest()])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (rewritten(meta={"time": 1}), "signature is wrong"),
        (rewritten(v=2), "newer plait"),
        (rewritten(next=[cbor2.CBORTag(35, "(a+)+")]), "no plait entry"),
        (archive([*ENTRIES, ENTRIES[-1]]), "twice"),
        (archive([*ENTRIES, ENTRIES[0]]), "second database"),
        (archive(roots=[sha256(ENTRIES[0]).digest()]), "does not cover"),
        (WHOLE + b"\xff\xff\xff\x7f", "length is impossible"),
        (WHOLE + b"\0", "length is impossible"),
        (b"name,city\nAda,London\n", "not a backup"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_faults_are_named(data, message):
    with pytest.raises(BadFile, match=message):
        check(data)


def spliced(data):
    places = st.integers(0, len(data))
    return st.builds(
        lambda at, drop, put: data[:at] + put + data[at + drop :],
        places,
        st.integers(0, 4),
        st.binary(max_size=4),
    )


@given(st.binary(max_size=200) | spliced(WHOLE))
def test_any_bytes_give_the_true_contents_or_our_error(data):
    try:
        assert check(data) == CONTENTS
    except BadFile as error:
        assert error.message


@given(st.binary(max_size=60) | spliced(ENTRIES[0]))
def test_any_block_with_a_right_hash_gives_contents_or_our_error(data):
    try:
        assert check(archive([data], [sha256(data).digest()])).entries == 1
    except BadFile as error:
        assert error.message
