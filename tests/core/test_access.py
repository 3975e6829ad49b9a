"""Roles, revocation and void entries."""

from random import Random

import pytest
from hypothesis import given

from plait.core import (
    AmbiguousError,
    DeviceKey,
    ForbiddenError,
    InvalidError,
    NotFoundError,
    Op,
    Storage,
    register_crdt,
    writing,
)
from plait.core.keys import format_recovery_key, parse_recovery_key
from tests.core.devices import A, B, C, Device, N, R, S, W, X, exact, hexes, team
from tests.core.histories import (
    CAST,
    STORES,
    costly,
    every_order,
    grow,
    random_batches,
    random_grants,
    random_parents,
    random_writes,
    seeds,
)
from tests.core.plugins import CHAIN, Chain
from tests.model import SETTINGS, granting

DATA = ("data", "kv")
START = {R: "admin:0", A: "admin:1", B: "admin:2", C: "admin:2", W: "write"}
REVOKE_W, REVOKE_B, ADMIT_X = [(W, "revoked")], [(B, "revoked")], [(X, "write")]

# Each step is `label: (signer, parents, grants)`; one with no grants writes its label as a key.
# Then come the void steps, and the roles that differ from the start.
TWO = {"x": (A, "", REVOKE_W), "w": (W, "", []), "b": (B, "w", [])}
HISTORIES = {
    1: ({"w": (W, "", []), "x": (A, "w", REVOKE_W)}, "", {W: "revoked"}),
    2: (TWO, "w", {W: "revoked"}),
    4: (TWO | {"g": (A, "xb", [(W, "write")]), "n": (W, "g", [])}, "w", {}),
    5: ({"x": (A, "", REVOKE_B), "g": (B, "", ADMIT_X), "w": (X, "g", [])}, "gw", {B: "revoked"}),
    6: (
        {"g": (B, "", ADMIT_X), "x": (A, "g", REVOKE_B), "v": (X, "g", []), "w": (X, "xv", [])},
        "",
        {B: "revoked", X: "write"},
    ),
    7: ({"x": (A, "", REVOKE_B), "y": (B, "", REVOKE_W), "w": (W, "", [])}, "y", {B: "revoked"}),
    9: ({"x": (A, "", [(B, "write")]), "w": (B, "", []), "g": (B, "", ADMIT_X)}, "g", {B: "write"}),
    10: ({"x": (B, "", [(W, "read")]), "g": (C, "", [(W, "admin:3")])}, "", {W: "read"}),
    11: (
        {"x": (R, "", [(A, "revoked"), (N, "admin:1")]), "y": (A, "", REVOKE_B)},
        "y",
        {A: "revoked", N: "admin:1"},
    ),
    12: ({"g": (R, "", [(S, "admin:1")]), "x": (B, "", [(S, "revoked")])}, "", {S: "admin:1"}),
}


@pytest.mark.parametrize("number", HISTORIES)
def test_history_in_every_order(backend, model, number):
    steps, void, changed_roles = HISTORIES[number]
    ids = {}
    for label, (signer, parents, grants) in steps.items():
        writes = granting(*grants) if grants else {DATA: {label: True}}
        ids[label] = model.write(signer, [ids[p] for p in parents] or [model.id], writes)
    roles = {key.id: role for key, role in (START | changed_roles).items()}
    state = {label: True for label, step in steps.items() if not step[2] and label not in void}
    expected = {ids[label] for label in void}, roles, state
    assert (model.void(), model.roles(), model.state(DATA)) == expected
    for order in every_order(model):
        for batches in [order], [[entry_id] for entry_id in order]:
            with Device(backend) as device:
                for batch in batches:
                    device.add(model.raws(batch))
                assert (device.void(), device.roles(), device.state("data")) == expected
                device.reopen()
                assert (device.void(), device.roles(), device.state("data")) == expected


@pytest.mark.parametrize("writes", [{}, {DATA: {"k": 1}}])
def test_history_3_a_write_on_its_own_revocation_is_invalid(model, new_device, writes):
    model.write(A, None, granting(*REVOKE_W))
    raw = model.forge(W, None, writes)
    assert not model.is_valid(raw)
    with pytest.raises(ForbiddenError, match="needs the role write or stronger, and holds revoked"):
        new_device().add([raw])


@pytest.mark.parametrize(
    ("signer", "target", "role", "words"),
    [
        (B, A, "revoked", "admin:0 or stronger, and holds admin:2"),
        (B, C, "revoked", "admin:1 or stronger, and holds admin:2"),
        (B, B, "write", "admin:1 or stronger, and holds admin:2"),
        (B, X, "admin:2", "admin:1 or stronger, and holds admin:2"),
        (W, X, "read", "an admin role, and holds write"),
        (R, X, "admin:0", "a role above admin:0"),
    ],
)
def test_history_8_a_grant_needs_rank(model, new_device, signer, target, role, words):
    raw = model.forge(signer, None, granting((target, role)))
    assert not model.is_valid(raw)
    device = new_device(signer)
    with pytest.raises(ForbiddenError, match=words):
        device.add([raw])
    with pytest.raises(ForbiddenError, match=words):
        device.db.set_member(target.id.hex(), role)


def test_two_like_entries_can_differ_in_whether_they_count(model, new_device):
    seen, unseen = (model.write(W, [model.id], {DATA: {key: 1}}) for key in ("seen", "unseen"))
    model.write(A, [seen], granting(*REVOKE_W))
    device = new_device()
    assert (device.void(), device.state("data")) == ({unseen}, {"seen": 1})


@given(seeds)
def test_the_rule_against_the_model(seed):
    chance, model = Random(seed), team()
    invalid = grow(chance, model, 40, granting_share=0.7, stores=[DATA])
    arrived = team()
    with Device("memory") as device:
        for batch in random_batches(chance, model):
            device.add(batch)
            for raw in batch:
                arrived.add(raw)
            assert (device.void(), device.roles()) == (arrived.void(), arrived.roles())
            assert exact(device.state("data")) == exact(arrived.state(DATA))
            if chance.random() < 0.1:
                device.reopen()
        for raw in invalid:
            with pytest.raises(ForbiddenError):
                device.add([raw])


@costly
@given(seeds)
def test_what_a_revoked_key_signs_on_old_parents_changes_nothing(seed):
    register_crdt(Chain())
    chance, model = Random(seed), team()
    grow(chance, model, 12, granting_share=0.3)
    thief, accomplice = chance.choice((A, B, W)), N
    with Device("memory") as device:

        def all_that_shows():
            states = [device.state(*store) for store in (*STORES, CHAIN, SETTINGS)]
            return exact(states), device.db.members(), device.db.conflicts(), device.changes()

        model.write(R, None, granting((thief, "revoked")))
        device.add(model.raws())
        before = all_that_shows()
        for _ in range(25):
            writes = random_writes(chance) | chance.choice(
                (
                    {},
                    random_grants(chance),
                    granting((accomplice, chance.choice(("admin:2", "admin:3", "write")))),
                    granting((chance.choice(CAST), "revoked")),
                    {SETTINGS: {"name": "stolen"}},
                )
            )
            signer = chance.choice((thief, thief, accomplice))
            raw = model.forge(signer, random_parents(chance, model, 1), writes)
            if model.is_valid(raw):
                assert model.add(raw) and device.add([raw]) == 1
            else:
                with pytest.raises(ForbiddenError):
                    device.add([raw])
            assert all_that_shows() == before


def test_since_undoes_a_stolen_admin(model, new_device):
    model.write(B, None, {DATA: {"balance": 100}})
    honest = model.write(W, None, {DATA: {"diary": "kept"}})
    first = model.write(B, None, {DATA: {"balance": 0, "diary": "lost"}})
    backdated = model.write(B, [model.id], granting(*REVOKE_W))
    second_key = model.write(B, [first], granting((X, "admin:3")))
    on_top = model.write(C, [second_key], {DATA: {"later": True}})
    device = new_device(A)
    assert honest in device.void() and device.state("data")["balance"] == 0

    # A revocation on the tips accepts all of it, and the second key lets the first back in.
    device.db.set_member("B", "revoked")
    model.add(list(device.db.entries())[-1])
    readmission = model.write(X, None, granting((B, "write")))
    again = model.write(B, None, {DATA: {"balance": -1}})
    device.add(model.raws())
    assert device.roles()[B.id] == "write" and device.state("data")["balance"] == -1

    device.db.set_member("B", "revoked", since=first.hex())
    other = new_device(C)
    other.pull(device)
    for each in device, other:
        assert each.void() == {first, backdated, second_key, readmission, again}
        assert each.state("data") == {"balance": 100, "diary": "kept", "later": True}
        assert each.roles() == {key.id: role for key, role in (START | {B: "revoked"}).items()}
        assert each.db.get("data", "later").entry == on_top.hex()


def test_since_is_an_entry_of_that_device(model, new_device):
    by_w = model.write(W).hex()
    device = new_device(R)
    for name, role, since, words in (
        ("B", "revoked", by_w, "an entry of that device"),
        ("A", "revoked", model.id.hex(), "cannot be the root"),
        ("W", "write", by_w, "needs the role `revoked` or `read`"),
        ("W", "revoked", "ABC", "`since` is no ID"),
    ):
        with pytest.raises(InvalidError, match=words):
            device.db.set_member(name, role, since=since)
    assert device.db.tips() == [by_w]


def test_a_commit_that_would_be_void_at_once_is_refused(model, new_device):
    model.write(A, None, granting(*REVOKE_W))
    tip = model.write(A, None, granting((W, "write")))
    device = new_device(W)
    with pytest.raises(ForbiddenError, match=r"on those parents .* holds revoked"):
        device.commit(Op("put", "data", "k", 1), parents=[model.id.hex()])
    assert device.db.tips() == [tip.hex()]
    device.commit(Op("put", "data", "k", 1))
    assert device.state("data") == {"k": 1}


def test_a_revocation_that_would_be_void_at_once_is_refused(model, new_device):
    stolen = model.write(W, None, {DATA: {"k": 1}})
    model.write(A, None, granting(*REVOKE_B))
    tip = model.write(A, None, granting((B, "admin:2")))
    device = new_device(B)
    with pytest.raises(ForbiddenError, match=r"on those parents .* holds revoked"):
        device.db.set_member("W", "revoked", since=stolen.hex())
    assert device.db.tips() == [tip.hex()]


def test_the_history_of_a_void_store_is_there_beside_its_namesake(model, new_device):
    lost = model.write(W, [model.id], {("data", "doc"): {"k": 1}})
    model.write(A, [model.id], granting(*REVOKE_W) | {DATA: {"k": 2}})
    db = new_device().db
    assert db.get("data", "k").value == 2
    assert [(v.entry, v.void) for v in db.history("data", "k", type="doc")] == [(lost.hex(), True)]


def test_a_reader_keeps_and_reads_but_cannot_write(model, new_device):
    model.write(A, None, granting((X, "read")) | {DATA: {"k": 1}})
    for key, role in (X, "read"), (N, "no role"):
        device = new_device(key)
        assert device.state("data") == {"k": 1}
        with pytest.raises(ForbiddenError, match=f"the role write or stronger, and holds {role}"):
            device.commit(Op("put", "data", "k", 2))


def test_members_by_name_prefix_and_id(device):
    db = device.db
    db.set_member(X.id.hex(), "admin", name="phone")
    db.set_member(X.id.hex()[:10], "read")
    assert [(m.name, m.role) for m in db.members()][-1] == ("phone", "read")
    db.set_member(N.id.hex(), "write", name="phone")
    with pytest.raises(AmbiguousError):
        db.set_member("phone", "revoked")
    db.set_member(X.id.hex(), "revoked")
    db.set_member("phone", "admin")
    assert (device.roles()[X.id], device.roles()[N.id]) == ("revoked", "admin:2")
    with pytest.raises(NotFoundError, match="full ID"):
        db.set_member("tablet", "write")
    with pytest.raises(InvalidError, match="is no role"):
        db.set_member("phone", "owner")


def test_the_recovery_key_removes_the_founder(tmp_path):
    founder, survivor = DeviceKey(A.seed), DeviceKey(W.seed)
    with Storage.open(tmp_path, founder) as first, Storage.in_memory(survivor) as second:
        db, paper = first.create("notes", "laptop")
        assert [(m.name, m.role) for m in db.members()] == [
            ("recovery", "admin:0"),
            ("laptop", "admin:1"),
        ]
        db.set_member(W.id.hex(), "write", name="phone")
        second.add(db.entries())
        copy = second.database("notes")
        with pytest.raises(ForbiddenError, match="not the one of 'notes'"):
            copy.set_member("laptop", "revoked", recovery_key=first.create("other")[1])
        copy.set_member("laptop", "revoked", recovery_key=paper)
        copy.set_member("phone", "admin", recovery_key=paper)
        db.set_member("phone", "revoked")
        second.add(db.entries())
        roles = {member.name: member.role for member in copy.members()}
        assert roles == {"recovery": "admin:0", "phone": "admin:1", "laptop": "revoked"}
        seed = parse_recovery_key(paper)._private.private_bytes_raw()
        stored = b"".join(map(b"".join, first._engine.records.range(b"", b"\xff")))
        assert not any(form in stored for form in (seed, seed.hex().encode(), paper.encode()))


def test_the_recovery_key_survives_paper_and_catches_typos():
    paper = format_recovery_key(DeviceKey(R.seed))
    misread = paper.translate(str.maketrans("OIB", "018"))
    for form in paper.lower(), paper.replace("-", " \n"), f"“{paper}”", misread:
        assert parse_recovery_key(form).id == R.id
    for place, letter in enumerate(paper):
        if letter != "-":
            with pytest.raises(InvalidError, match="checksum") as raised:
                parse_recovery_key(paper[:place] + "AC"[letter == "A"] + paper[place + 1 :])
            assert paper[:5] not in str(raised.value)


def test_redo_writes_a_void_entry_again(model, new_device):
    writes = {DATA: {"k": 1}, ("sums", "counter"): {"n": 5}, ("people", "doc"): {"ada": {"a": 1}}}
    lost = model.write(W, [model.id], writes)
    kept = model.write(A, [model.id], granting(*REVOKE_W) | {("people", "doc"): {"ada": {"b": 2}}})
    device, revoked = new_device(B), new_device(W)
    with pytest.raises(NotFoundError, match="no store"):
        device.db.get("data", "k")
    assert [(v.entry, v.value, v.void) for v in device.db.history("data", "k")] == [
        (lost.hex(), 1, True)
    ]

    def redo(device, entry_id):
        return writing.redo(device.engine, device.replica, device.replica.graph.require(entry_id))

    with pytest.raises(InvalidError, match="not void"):
        redo(device, kept)
    with pytest.raises(ForbiddenError, match="holds revoked"):
        redo(revoked, lost)
    assert device.db.tips() == hexes([lost, kept])
    redo(device, lost)
    assert [device.state(name) for name, _ in writes] == [
        {"k": 1},
        {"n": 5},
        {"ada": {"a": 1, "b": 2}},
    ]
    assert device.void() == {lost}
