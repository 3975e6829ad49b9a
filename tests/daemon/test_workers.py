"""The processes that check signatures for a daemon."""

import base64
import os
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from plait.core.keys import DeviceKey
from plait.core.storage import Storage
from tests.daemon.scenes import NEVER_S, assert_syncs, pair_up, put_all, with_timers
from tests.daemons import RpcError, wait_for, wait_in_step

pytestmark = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one core has no workers")


def workers_of(daemon):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == daemon.process.pid:
                found.append(int(stat.parent.name))
    return found


def faults_of_ended_children(daemon):
    """The kernel adds a child's page faults when it is reaped, so no worker can pass unseen."""
    return int(Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()[8])


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def history(count):
    with Storage.in_memory(DeviceKey.generate()) as storage:
        database, _ = storage.create("bulk")
        for index in range(count - 1):
            with database.transaction() as transaction:
                transaction.put("s", f"k{index}", index)
        return list(database.entries())


def add(daemon, raws):
    return daemon.call("entry.add", entries=[base64.b64encode(raw).decode() for raw in raws])


def test_workers_start_only_for_bulk_work_and_end_when_idle(start):
    laptop, phone = pair_up(start)
    at_first = {daemon: faults_of_ended_children(daemon) for daemon in (laptop, phone)}

    def has_had_workers(daemon):
        return bool(workers_of(daemon)) or faults_of_ended_children(daemon) > at_first[daemon]

    for value in range(20):
        assert_syncs(laptop, phone, value)
    assert not has_had_workers(phone)
    phone.call("sync.pause")
    put_all(laptop, {f"k{index}": index for index in range(400)})
    phone.call("sync.resume")
    wait_in_step("notes", laptop, phone)
    assert has_had_workers(phone) and not has_had_workers(laptop)
    wait_for(lambda: not workers_of(phone))


def test_dead_workers_let_no_forgery_through_and_none_outlives_its_daemon(start):
    never_idle = with_timers({"plait.core.checkers.Checkers.stop_idle.__defaults__": (NEVER_S,)})
    laptop, raws = start("laptop", prefix=never_idle), history(1000)
    assert add(laptop, raws[:200]) == {"added": 200}
    for worker in wait_for(lambda: workers_of(laptop)):
        os.kill(worker, signal.SIGKILL)
    forged = raws[400][:20] + bytes([raws[400][20] ^ 1]) + raws[400][21:]
    for _ in "dead workers", "new workers":
        with pytest.raises(RpcError, match=r"entries\[200\].*signature rule"):
            add(laptop, [*raws[200:400], forged, *raws[401:600]])
    assert add(laptop, raws[200:]) == {"added": 800}
    workers = wait_for(lambda: workers_of(laptop))
    laptop.stop(signal.SIGKILL)
    wait_for(lambda: all(map(has_ended, workers)))
