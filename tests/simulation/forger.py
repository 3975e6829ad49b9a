"""What a member with a modified program sends."""

from plait.protocol import messages as m
from plait.protocol.frames import pack_entries
from tests.model import Key, granting, links, signed
from tests.simulation.stores import JOURNAL


def _old_parents(rng, model):
    return rng.sample(sorted(model.entries), min(len(model.entries), rng.randint(1, 2)))


def forked_entry(rng, model, key, others):
    """On old parents, where the key may still have had a role. None if it had not."""
    writes = rng.choice(
        [
            {("kv", "kv"): {"a": rng.randrange(1000)}},
            {("doc", "doc"): {"a": {"b": rng.randrange(1000)}}, JOURNAL: b"[-1]"},
            {("counter", "counter"): {"a": 1, "b": "no number"}},
            granting((rng.choice(others), rng.choice(["write", "revoked", "admin:9"]))),
        ]
    )
    raw = model.forge(key, _old_parents(rng, model), writes)
    return raw if model.is_valid(raw) else None


def invalid_entry(rng, model, key):
    parents = _old_parents(rng, model)
    fields = model.fields(key, parents, {("kv", "kv"): {"a": "invalid"}})
    nowhere = links([rng.randbytes(32)])
    match rng.randrange(8):
        case 0:
            return signed(fields, Key("somebody else"))
        case 1:
            return model.forge(Key("stranger"), parents, {("kv", "kv"): {"a": "invalid"}})
        case 2:
            return model.forge(key, parents, granting((key, "admin:0")))
        case 3:
            return signed(fields, key)[:-1]
        case 4:
            fields["clock"] += 1
        case 5:
            fields["refs"] = nowhere
        case 6:
            fields["meta"]["settings"] = []
        case 7:
            fields["next"] = nowhere
    return signed(fields, key)


def lie(rng, db):
    """A well-formed message that its sender will not live up to."""
    ids = [rng.randbytes(32)]
    return rng.choice(
        [
            m.Tips(db, ids, rng.randbytes(32), 10**6, True, 0, 0),
            m.Want(db, rng.randrange(4), ids, True),
            m.Probe(db, rng.randrange(4), ids),
            m.Done(db, rng.randrange(4)),
            m.Refuse(db, "revoked"),
            m.Show(db, "notes", "write", pack_entries([rng.randbytes(40)])),
        ]
    )
