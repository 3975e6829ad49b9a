"""The four steps of admission."""

import json
from contextlib import suppress
from pathlib import Path

import libipld
import pytest
from cbor2 import CBORTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from plait.core import DeviceKey, Entry, EntryBuilder, InvalidError
from plait.core.keys import is_identity
from tests.core.devices import A, B, Device, Neutral, W, X
from tests.model import (
    GONE,
    LINK,
    ROOT,
    SETTINGS,
    Model,
    encode,
    granting,
    id_of,
    links,
    replacing,
    signed,
)

VECTORS = json.loads((Path(__file__).parent / "entry-vectors.json").read_text())
VALID = [bytes.fromhex(case["bytes"]) for case in VECTORS["valid"]]
REFUSALS = {
    "unknown version": ("structure", "v", None),
    "tag of another database": ("graph", "tag", None),
    "clock too high": ("graph", "clock", None),
    "no parents, yet no root": ("structure", "next", None),
    "next not sorted": ("structure", "next", None),
    "refs left out": ("graph", "refs", None),
    "refs repeat a parent": ("graph", "refs", None),
    "store parents left out": ("graph", "parents", "prefs"),
    "store named twice": ("structure", "payload", "prefs"),
    "settings tips left out": ("graph", "meta.settings", None),
    "link of the wrong length": ("structure", "next", None),
    "unknown field": ("structure", "entry", None),
    "signed by another key": ("signature", "sig", None),
    "signer is no member": ("access", "identity", None),
    "writer changes settings": ("access", "identity", "_settings"),
    "bytes after the entry": ("structure", "entry", None),
    "map keys out of order": ("structure", "entry", None),
}
PREFS = ("prefs", "kv")
PRIME = 2**255 - 19


def refusal(device, raw):
    """The rule, field and store that the error names. Nothing may be stored."""
    before = device.records()
    with pytest.raises(InvalidError) as raised:
        device.add([raw])
    assert device.records() == before
    error = raised.value
    assert all(word in str(error) for word in (error.rule, error.field, error.store or ""))
    return error.rule, error.field, error.store


def test_valid_vectors(backend):
    with Device(backend) as device:
        assert [device.add([raw]) for raw in VALID] == [1] * len(VALID)
        assert device.add(VALID) == 0
        device.reopen()
        assert device.db.tips() == VECTORS["tips"]
        assert {name: device.state(name) for name in VECTORS["state"]} == VECTORS["state"]
        assert list(device.db.entries()) == VALID


@pytest.mark.parametrize("case", VECTORS["invalid"], ids=lambda case: case["what"])
def test_invalid_vectors(backend, case):
    with Device(backend) as device:
        device.add(VALID)
        assert refusal(device, bytes.fromhex(case["bytes"])) == REFUSALS[case["what"]]
        assert device.db.tips() == VECTORS["tips"]


def test_model_agrees_with_the_vectors():
    model = Model()
    for raw in VALID:
        assert model.is_valid(raw)
        entry = model.entries[model.add(raw)]
        assert set(entry.refs) == model.refs(entry.next)
    assert model.state(PREFS) == VECTORS["state"]["prefs"]
    assert model.state(("people", "doc")) == VECTORS["state"]["people"]


@pytest.mark.parametrize("case", VECTORS["valid"], ids=lambda case: case["what"])
def test_builder_sorts_and_gives_the_same_bytes(case):
    seeds = {key["public"]: bytes.fromhex(key["seed"]) for key in VECTORS["keys"].values()}
    entry = Entry(bytes.fromhex(case["bytes"]))
    builder = EntryBuilder(
        tag=entry.tag,
        clock=entry.clock,
        next=entry.next[::-1] * 2,
        refs=entry.refs[::-1] * 2,
        settings=entry.settings * 2,
        note=entry.note,
    )
    for delta in reversed(entry.payload):
        builder.write(delta.name, delta.type, delta.data, delta.parents[::-1] * 2)
    built = builder.build(DeviceKey(seeds[entry.identity.hex()]), entry.time)
    assert (built.raw.hex(), built.id.hex()) == (case["bytes"], case["id"])
    assert libipld.decode_dag_cbor(built.raw)["clock"] == entry.clock


@pytest.mark.parametrize(
    ("options", "writes", "field"),
    [
        ({"next": []}, [], "next"),
        ({"next": [b"short"]}, [], "next"),
        ({"next": [n.to_bytes(32) for n in range(1025)]}, [], "next"),
        ({"tag": b"short"}, [], "tag"),
        ({"tag": b"", "next": [], "clock": 0}, [], "payload"),
        ({"clock": -1}, [], "clock"),
        ({"note": "\ud800"}, [], "entry"),
        ({}, [("a", "kv", b""), ("a", "kv", b"")], "payload"),
        ({}, [("_mine", "kv", b"")], "name"),
        ({}, [("a", "kv", bytes(4 * 1024 * 1024))], "entry"),
    ],
)
def test_a_malformed_entry_cannot_be_built(options, writes, field):
    builder = EntryBuilder(**{"tag": bytes(32), "clock": 1, "next": [bytes(32)], **options})
    for write in writes:
        builder.write(*write)
    with pytest.raises(InvalidError, match=f"structure rule: `{field}`"):
        builder.build(DeviceKey(A.seed), 0)


@pytest.mark.parametrize(
    ("place", "value", "field"),
    [
        ("v", True, "v"),
        ("v", 1.0, "v"),
        ("tag", "text", "tag"),
        ("tag", b"", "next"),
        ("clock", True, "clock"),
        ("clock", 2**64, "entry"),
        ("identity", bytes(31), "identity"),
        ("next", {}, "next"),
        ("refs", [LINK + bytes(32)], "refs"),
        ("refs", [CBORTag(42, bytes(37))], "refs"),
        ("refs", [CBORTag(43, LINK + bytes(32))], "entry"),
        ("refs", links([bytes(32)]) * 2, "refs"),
        ("payload", {}, "payload"),
        ("payload", [[]], "payload"),
        ("meta", None, "meta"),
        ("meta.time", 1.5, "meta.time"),
        ("meta.note", None, "meta.note"),
        ("meta.other", 1, "meta"),
        ("store.name", b"prefs", "name"),
        ("store.type", None, "type"),
        ("store.data", "text", "data"),
        ("store.parents", None, "parents"),
        ("store.other", 1, "payload"),
    ],
)
def test_structure(model, place, value, field):
    fields = model.fields(A, [model.id], {PREFS: {"k": 1}})
    where, _, name = place.rpartition(".")
    {"": fields, "meta": fields["meta"], "store": fields["payload"][0]}[where][name] = value
    with pytest.raises(InvalidError, match=f"structure rule: `{field}`"):
        Entry(signed(fields, A))


@pytest.mark.parametrize("longer", [b"\x18\x01", b"\x19\x00\x01", b"\xc2\x41\x01"])
def test_an_entry_has_one_encoding(model, longer):
    with pytest.raises(InvalidError, match="structure rule: `entry`"):
        Entry(model.forge(A).replace(b"\x65clock\x01", b"\x65clock" + longer))


def test_size_limit_is_exact(model, device):
    def forge(size_bytes):
        return model.forge(A, None, {("blob", "unknown"): bytes(size_bytes)})

    room = 4 * 1024 * 1024 - (len(forge(100_000)) - 100_000)
    with pytest.raises(InvalidError, match="over 4 MiB") as raised:
        device.add([forge(room + 1)])
    assert raised.value.kind == "too_large"
    assert device.add([forge(room)]) == 1


@pytest.mark.parametrize("store", [ROOT, ("_settings", "kv"), ("_", "doc"), ("_other", "kv")])
def test_reserved_names(model, device, store):
    assert refusal(device, model.forge(A, None, {store: {}})) == ("structure", "name", store[0])


def test_roots(device):
    def root(writes):
        return Model().forge(X, [], writes)

    nonce, admin = {ROOT: {"nonce": "1"}}, granting((X, "admin:7"))
    assert refusal(device, root(admin)) == ("structure", "payload", "_root")
    assert refusal(device, root(nonce)) == ("structure", "payload", "_settings")
    assert refusal(device, root(nonce | admin | {("_root", "doc"): {}}))[:2] == (
        "structure",
        "name",
    )
    for grant in (X, "write"), (A, "admin:0"):
        assert refusal(device, root(nonce | granting(grant))) == ("access", "auth", "_settings")
    assert len(device.storage.databases()) == 1
    assert device.add([root(nonce | admin)]) == 1
    assert len(device.storage.databases()) == 2


def test_parents_are_in_the_same_database(model, device):
    other = Model()
    other.create(A, name="other")
    device.add(other.raws())
    fields = model.fields(A, [model.id], {}) | {"next": links([other.id])}
    assert refusal(device, signed(fields, A)) == ("graph", "next", None)


def test_store_parents_are_among_the_ancestors(model, new_device):
    old = model.write(A, None, {PREFS: {"k": 1}})
    new = model.write(A, None, {PREFS: {"k": 2}})
    beside = model.write(B, [model.id], {PREFS: {"k": 3}})
    device = new_device()
    for claimed in [old], [old, new], [new, beside]:
        fields = model.fields(A, [new], {PREFS: {"k": 4}})
        fields["payload"][0]["parents"] = links(claimed)
        assert refusal(device, signed(fields, A)) == ("graph", "parents", "prefs")


def test_a_signed_child_does_not_vouch_for_its_parent(model, device):
    fields = model.fields(W, [model.id], {PREFS: {"k": 1}})
    model.add(signed(fields, X))
    model.write(A)
    with pytest.raises(InvalidError, match="signature rule"):
        device.add(model.raws())
    assert device.db.tips() == [model.id.hex()]


def test_a_signature_has_one_form(model, device):
    raw = model.forge(A)
    start = raw.index(b"\x63sig\x58\x40") + 6 + 32
    group_order = 2**252 + 27742317777372353535851937790883648493
    scalar = int.from_bytes(raw[start : start + 32], "little") + group_order
    twin = raw[:start] + scalar.to_bytes(32, "little") + raw[start + 32 :]
    assert refusal(device, twin) == ("signature", "sig", None)


def weak_keys():
    """Small order follows from the curve's equation: 8P is neutral if 2P has y = 0, 1 or -1."""

    def roots(square):
        root = pow(square, (PRIME + 3) // 8, PRIME)
        found = {root * pow(2, (PRIME - 1) // 4 * turn, PRIME) % PRIME for turn in range(4)}
        return [root for root in found if root * root % PRIME == square % PRIME]

    d = -121665 * pow(121666, -1, PRIME) % PRIME
    order_8 = [y for root in roots(1 + d) for y in roots((root - 1) * pow(d, -1, PRIME))]
    assert len(order_8) == 2
    ys = [0, 1, PRIME - 1, *order_8, *range(PRIME, 2**255)]
    return [(y | sign << 255).to_bytes(32, "little") for y in ys for sign in (0, 1)]


def test_weak_keys_get_no_grant(model, device):
    for key in weak_keys():
        assert not is_identity(key)
        auth = {key.hex(): {"role": "write", "name": ""}}
        raw = model.forge(A, None, {SETTINGS: {"auth": auth}})
        assert refusal(device, raw) == ("access", "auth", "_settings")
        with pytest.raises(InvalidError, match="small order or not canonical"):
            device.db.set_member(key.hex(), "write")


def test_a_key_that_anybody_can_sign_for_is_no_identity(device):
    key = Neutral()
    Ed25519PublicKey.from_public_bytes(key.id).verify(key.sign(b"anything"), b"anything")
    raw = Model().forge(key, [], {ROOT: {"nonce": "1"}} | granting((key, "admin:0")))
    assert refusal(device, raw) == ("signature", "identity", None)


RECORD = {"role": "write", "name": "x"}


@pytest.mark.parametrize(
    "delta",
    [
        b"\xff",
        encode([]),
        encode({"name": "x"}) + b"\0",
        {"name": 1},
        {"name": GONE},
        {"": 1},
        {"auth": GONE},
        {"auth": []},
        {"auth": replacing({X.id.hex(): RECORD})},
        {"auth": {X.id.hex().upper(): RECORD}},
        {"auth": {X.id.hex()[2:]: RECORD}},
        {"auth": {X.id.hex() + "\n": RECORD}},
        *(
            {"auth": {X.id.hex(): record}}
            for record in (
                GONE,
                "write",
                replacing(RECORD),
                {"role": "write"},
                RECORD | {"more": "x"},
                RECORD | {"name": GONE},
                RECORD | {"name": None},
                *(
                    RECORD | {"role": role}
                    for role in ("admin", "admin:05", "admin:1000", "admin:-1", "admin:٥", "Write")  # noqa: RUF001
                ),
            )
        ),
    ],
)
def test_malformed_settings(model, delta):
    with Device("memory") as device:
        device.add(model.raws())
        rule, _, store = refusal(device, model.forge(A, None, {SETTINGS: delta}))
        assert (rule, store) == ("access", "_settings")


def test_settings_may_have_further_keys(model, device):
    device.add([model.forge(A, None, {SETTINGS: {"name": "renamed", "later": {"a": GONE}}})])
    assert device.db.name == "renamed"


def test_the_public_surface_cannot_skip_the_gate(model, device):
    stranger = DeviceKey(X.seed)
    built = EntryBuilder(tag=model.id, clock=1, next=[model.id], settings=[model.id])
    entry = built.build(stranger, 0)
    assert refusal(device, entry.raw) == ("access", "identity", None)
    # The builder vouches for its signature, so a changed `Entry` must not be taken at its word.
    entry.identity = A.id
    with suppress(TypeError):
        device.add([entry])
    assert refusal(device, entry.raw[:-32] + A.id) == ("signature", "sig", None)
    assert device.db.tips() == [model.id.hex()]
    inner = type(device.engine), type(device.replica), type(device.probe)
    with device.db.transaction() as transaction:
        for handle in device.storage, device.db, transaction:
            public = (getattr(handle, name) for name in dir(handle) if name[0] != "_")
            assert not any(isinstance(value, inner) for value in public)


def test_refs_reach_a_long_chain_in_few_rounds(device):
    with device.engine.batch():
        for number in range(1000):
            with device.db.transaction() as transaction:
                transaction.put("s", "k", number)
    entries = {id_of(raw): Entry(raw) for raw in device.db.entries()}
    found, rounds = set(), 0
    wanted = set(map(bytes.fromhex, device.db.tips()))
    while wanted:
        found |= wanted
        wanted = {link for e in wanted for link in entries[e].next + entries[e].refs} - found
        rounds += 1
    assert len(found) == 1001 and rounds <= 16
    assert sum(len(entry.refs) for entry in entries.values()) <= len(entries)
