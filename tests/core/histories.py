"""Random histories, forged with the model alone, and random ways to deliver them.

Each function draws from a `random.Random`, whose seed hypothesis chooses.
"""

from hypothesis import settings
from hypothesis import strategies as st

from tests.core.devices import A, B, C, R, W, X
from tests.core.plugins import CHAIN
from tests.model import GONE, encode, granting, replacing

seeds = st.integers(0, 2**32)
#: For properties whose every example is a whole history.
costly = settings(max_examples=settings.default.max_examples // 4)

CAST = (R, A, B, C, W, X)
ROLES = ("admin:1", "admin:2", "admin:3", "admin:4", "write", "write", "read", "revoked", "revoked")
# `both` is one name with two types.
STORES = (("both", "kv"), ("both", "doc"), ("rows", "table"), ("sums", "counter"), ("tags", "set"))
KEYS = ("k", "k\0", "é")
_SCALARS = (None, True, 1, 1.0, 2**70, "text", [1, {"a": None}])
_BROKEN = (b"", b"\xff", encode([]), encode({"k": 1, "": 1}), encode({"k": b"bytes"}))


def _doc_change(chance, depth=0):
    if depth == 3 or chance.random() < 0.15 + 0.25 * depth:
        return chance.choice((GONE, GONE, *_SCALARS))
    fields = {f: _doc_change(chance, depth + 1) for f in chance.sample("ab", chance.randint(0, 2))}
    return replacing(fields) if chance.random() < 0.15 else fields


def _set_change(chance):
    def dots():
        return [bytes([dot]) * 8 for dot in range(3) if chance.random() < 0.4]

    members = chance.sample(_SCALARS, chance.randint(0, 2))
    return [chance.random() < 0.3, {encode(member): [dots(), dots()] for member in members}]


def _change(chance, type_name):
    if type_name == "doc":
        return _doc_change(chance)
    if type_name == "set":
        return _set_change(chance)
    if chance.random() < 0.15:
        return GONE
    return chance.randint(-5, 5) if type_name == "counter" else chance.choice(_SCALARS)


def random_writes(chance, stores=(*STORES, CHAIN)):
    writes = {}
    for store in stores:
        if chance.random() < 0.4:
            continue
        if chance.random() < 0.05:
            writes[store] = chance.choice(_BROKEN)
        elif store == CHAIN:
            writes[store] = b"%d" % chance.randint(10, 30)
        else:
            keys = chance.sample(KEYS, chance.randint(1, 2))
            writes[store] = {key: _change(chance, store[1]) for key in keys}
    return writes


def random_grants(chance):
    keys = chance.sample(CAST[1:], 1 if chance.random() < 0.85 else 2)
    return granting(*((key, chance.choice(ROLES)) for key in keys))


def random_parents(chance, model, forking):
    """The tips, or with the chance `forking` a few recent or old entries, related or not."""
    if chance.random() >= forking:
        return sorted(model.tips())[: model.max_links]
    pool = list(model.entries)[-chance.choice((3, 6, 1000)) :]
    return chance.sample(pool, min(len(pool), chance.choice((1, 1, 1, 2, 3)), model.max_links))


def grow(chance, model, count, granting_share=0.0, stores=(*STORES, CHAIN)):
    """Add the valid ones of `count` random entries. Returns the others."""
    forking = chance.choice((0.1, 0.5, 0.9, 1))
    invalid = []
    for _ in range(count):
        writes, signer = random_writes(chance, stores), chance.choice(CAST[1:])
        if chance.random() < granting_share:
            writes, signer = writes | random_grants(chance), chance.choice((*CAST, A, B, C))
        raw = model.forge(signer, random_parents(chance, model, forking), writes)
        (model.add if model.is_valid(raw) else invalid.append)(raw)
    return invalid


def random_batches(chance, model):
    """The model's entries in some order with parents first, cut into batches."""
    waiting, done, batches = list(model.entries), set(), [[]]
    cutting = chance.choice((0.1, 0.4, 1))
    while waiting:
        ready = [entry_id for entry_id in waiting if model.ancestors[entry_id] <= done]
        chosen = chance.choice((ready[-1], chance.choice(ready)))
        waiting.remove(chosen)
        done.add(chosen)
        batches[-1].append(model.entries[chosen].raw)
        if waiting and chance.random() < cutting:
            batches.append([])
    return batches


def every_order(model, done=()):
    """Every order of the model's entries that has parents first."""
    if len(done) == len(model.entries):
        yield done
    for entry_id in model.entries:
        if entry_id not in done and model.ancestors[entry_id].issubset(done):
            yield from every_order(model, (*done, entry_id))
