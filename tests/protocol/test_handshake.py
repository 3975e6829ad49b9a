import pytest
from msgspec.structs import replace

from plait.protocol import messages as m
from plait.protocol.handshake import check_hello, check_proof, hello, prove
from plait.protocol.messages import PeerError
from tests.model import Key
from tests.protocol.samples import ABOUT, DB

DIALLER, LISTENER, THIRD = Key("dialler"), Key("listener"), Key("third")
NONCE = b"n" * 32
PROOF = prove(DIALLER, LISTENER.id, hello(NONCE, ABOUT), ABOUT)


def test_the_proof_signs_the_domain_both_keys_and_the_nonce():
    signed = b"plait handshake v1\0" + LISTENER.id + DIALLER.id + NONCE
    assert PROOF.signature == DIALLER.sign(signed)
    assert check_proof(PROOF, LISTENER.id, NONCE).device == DIALLER.id


@pytest.mark.parametrize(
    ("proof", "listener", "nonce"),
    [
        pytest.param(PROOF, LISTENER, b"m" * 32, id="replayed"),
        pytest.param(PROOF, THIRD, NONCE, id="passed on to another listener"),
        pytest.param(replace(PROOF, device=THIRD.id), LISTENER, NONCE, id="for another device"),
        pytest.param(
            replace(PROOF, device=b"\x01" + bytes(31), signature=b"\x01" + bytes(63)),
            LISTENER,
            NONCE,
            id="by a key that anybody can sign for",
        ),
    ],
)
def test_a_proof_fits_only_its_own_connection(proof, listener, nonce):
    with pytest.raises(PeerError, match="not valid for this connection"):
        check_proof(proof, listener.id, nonce)


def test_a_later_release_that_still_speaks_our_version_is_met_there():
    greeting = check_hello(m.Hello([1, 2, 3], NONCE, ABOUT))
    assert prove(DIALLER, LISTENER.id, greeting, ABOUT).version == 1


def test_no_common_version_says_what_to_do():
    with pytest.raises(PeerError, match=r"versions \[2\].*upgrade"):
        check_hello(m.Hello([2], NONCE, ABOUT))
    with pytest.raises(PeerError, match="version 2 was not offered"):
        check_proof(replace(PROOF, version=2), LISTENER.id, NONCE)


def test_nothing_else_may_come_first():
    with pytest.raises(PeerError, match="`join` came before"):
        check_proof(m.Join(DB, b""), LISTENER.id, NONCE)
    with pytest.raises(PeerError, match="it said: busy"):
        check_hello(m.Goodbye("busy"))
