import pytest
from hypothesis import given
from hypothesis import strategies as st

from plait.config.addresses import DEFAULT_PORT, format_address, parse_address


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("10.0.0.1:80", ("10.0.0.1", 80)),
        (" Hub.Example.org:65535\n", ("hub.example.org", 65535)),
        ("hub", ("hub", DEFAULT_PORT)),
        ("bücher.example:1", ("xn--bcher-kva.example", 1)),
        ("[::]:0", ("::", 0)),
        ("[FD00:0::1]", ("fd00::1", DEFAULT_PORT)),
        ("[fe80::1%eth0.5]:80", ("fe80::1%eth0.5", 80)),
    ],
)
def test_addresses(text, expected):
    assert parse_address(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "host is missing"),
        (":80", "host is missing"),
        ("7524", "host is missing"),
        ("hub:", "port"),
        ("hub:65536", "port"),
        ("hub:-1", "port"),
        ("hub:\u0668\u0660", "port"),
        ("fd00::1:80", "brackets"),
        ("[fd00::1", r"\[HOST\]:PORT"),
        ("[hub]:80", "no IPv6"),
        ("[fe80::1%\x1b]:80", "interface"),
        ("tcp://hub:80", "scheme"),
        ("10.1:80", "four numbers"),
        ("010.0.0.1:80", "four numbers"),
        ("my hub:80", "neither"),
        ("a..b:80", "neither"),
        ("hub\0:80", "neither"),
    ],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause) as refusal:
        parse_address(text)
    assert str(refusal.value).isprintable()


@given(st.text() | st.text("[]:%.01af-\uff11\u3002"))
def test_what_parses_has_one_spelling(text):
    try:
        address = parse_address(text)
    except ValueError as error:
        assert "is not an address" in str(error)
    else:
        assert parse_address(format_address(*address)) == address
