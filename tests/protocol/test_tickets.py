import base64
import hashlib
import textwrap

import cbor2
import pytest

from plait.core.errors import InvalidError
from plait.protocol.tickets import format_ticket, parse_ticket
from tests.protocol.samples import DB, TICKET, A

TEXT = format_ticket(TICKET)


def with_checksum(data):
    checksum = hashlib.sha256(b"plait ticket v1\0" + data).digest()[:4]
    return "plait1" + base64.b32encode(data + checksum).decode().rstrip("=").lower()


def test_encoding():
    data = bytes.fromhex(
        f"84 5820{DB.hex()} 5820{A.hex()} 50{'05' * 16}"
        "82 82 693139322e302e322e37 191b58 82 6b323030313a6462383a3a31 1850"
    )
    assert format_ticket(TICKET) == with_checksum(data)


@pytest.mark.parametrize(
    "pasted",
    [
        TEXT,
        TEXT.upper(),
        f"  {TEXT}\r\n",
        f'"{TEXT}"',
        f"\u201c{TEXT}\u201d",
        f"`plait join {TEXT}`",
        "\n> ".join(textwrap.wrap(TEXT, 40)),
        "-".join(textwrap.wrap(TEXT, 5)),
        TEXT.replace("o", "0"),
    ],
    ids=range(9),
)
def test_pasting_does_no_harm(pasted):
    assert parse_ticket(pasted) == TICKET


def test_every_single_typo_is_caught_and_the_secret_is_not_repeated():
    for place, letter in enumerate(TEXT):
        before, after = TEXT[:place], TEXT[place + 1 :]
        swapped = before + after[:1] + letter + after[1:]
        other = "a" if letter != "a" else "b"
        typos = {before + other + after, before + after, before + letter * 2 + after, swapped}
        for typo in {*typos, before} - {TEXT}:
            with pytest.raises(InvalidError, match=r"typo|empty") as caught:
                parse_ticket(typo)
            assert TEXT[20:40] not in str(caught.value)


@pytest.mark.parametrize(
    "fields",
    [
        [DB, A, b"short", []],
        [DB, A, bytes(16), [["host", 0]]],
        [DB, A, bytes(16), [["host", 1]] * 7],
        {"db": DB},
    ],
    ids=range(4),
)
def test_a_right_checksum_does_not_excuse_the_content(fields):
    with pytest.raises(InvalidError, match="malformed"):
        parse_ticket(with_checksum(cbor2.dumps(fields)))


def test_a_huge_text_is_refused_at_once():
    with pytest.raises(InvalidError, match="too long"):
        parse_ticket(TEXT * 100)
