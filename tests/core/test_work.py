"""Work, counted in records, follows what changed and not the size of the database."""

import pytest

from plait.core import Op, register_crdt
from tests.core.devices import A, B, Device, W, X, team
from tests.core.plugins import Chain

# Both are multiples of the checkpoints' spacing, so a fold is equally long in both.
SMALL, LARGE = 128, 1024
BUSY = [Op("merge", "doc", "k", {"a": 1}), Op("increment", "sum", "k", 1)]
MIX = Op("mix", "mixed", value=7, type="chain")


@pytest.fixture(scope="module")
def long_histories():
    """For each size, the records of a chain by W and its entries' IDs."""
    built = {}
    with pytest.MonkeyPatch.context() as patch, Device("memory", W) as device:
        patch.setattr("plait.core.crdts.registry._registered", {"chain": Chain()})
        device.add(team().raws())
        ids = [device.commit(Op("put", "untouched", "k", 1))]
        for size in SMALL, LARGE:
            while len(ids) <= size:
                ids.append(device.commit(*BUSY, MIX, Op("put", "wide", f"k{len(ids)}", 1)))
            built[size] = device.records(), list(ids)
    return built


def start(device, ids):
    assert device.db.name == "notes"


def read(device, ids):
    assert device.db.get("wide", "k7").value == 1


def write_to_a_wide_store(device, ids):
    device.commit(*BUSY, MIX, Op("put", "wide", "new", 1))


def write_to_an_untouched_store(device, ids):
    device.commit(Op("put", "untouched", "k", 2))


def write_on_old_parents(device, ids):
    device.commit(Op("put", "untouched", "k", 2), parents=[ids[len(ids) // 2]])


def merge(device, ids):
    side = device.commit(*BUSY, MIX, parents=[ids[-10]])
    assert device.db.merge_base([side, ids[-1]], store="sum") == ids[-10]
    assert device.db.conflicts() == []
    device.commit(*BUSY, MIX)
    assert device.db.get("sum", "k").value == len(ids) + 1


def read_the_past(device, ids):
    place = len(ids) // 2 + 20
    assert device.db.get("sum", "k", at=[ids[place]]).value == place
    assert device.db.scan("mixed", at=[ids[place]])


def flip(device, ids):
    device.db.set_member("W", "revoked", since=ids[-5])
    assert device.db.get("sum", "k").value == len(ids) - 6


def revoke_with_no_flip(device, ids):
    device.db.set_member("W", "revoked")
    device.db.set_member(X.id.hex(), "write")


@pytest.mark.parametrize(
    "action",
    [
        start,
        read,
        write_to_a_wide_store,
        write_to_an_untouched_store,
        write_on_old_parents,
        merge,
        read_the_past,
        flip,
        revoke_with_no_flip,
    ],
)
def test_eight_times_the_history_is_about_the_same_work(long_histories, action):
    register_crdt(Chain())
    work = {}
    for size, (records, ids) in long_histories.items():
        with Device("memory", A) as device:
            device.probe.write(records)
            device.reopen()
            action(device, ids)
            work[size] = device.probe.reads + device.probe.writes
    # Halving a lane, and an entry's refs, take a few records more for each doubling.
    assert work[LARGE] <= work[SMALL] + 40


def test_an_entry_out_of_order_refolds_only_its_own_keys(model, new_device):
    store = ("sums", "counter")
    for number in range(100):
        model.write(A, None, {store: {f"k{number}": 1, "busy": 1}})
    device = new_device()
    device.reopen()
    device.add([model.forge(B, [model.id], {store: {"k50": 1}})])
    assert device.probe.reads + device.probe.writes < 60
    assert device.db.get("sums", "k50").value == 2
