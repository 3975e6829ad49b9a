"""The methods that pause syncing, resume it and wait for it."""

from plait.core.errors import TimedOutError, quote
from plait.daemon.control.context import Context, handles
from plait.protocol.barrier import Barrier
from plait.protocol.control import params as p
from plait.protocol.control import results as r


def _set_paused(context: Context, db: str | None, paused: bool) -> r.Done:
    sync = context.device.sync
    for replica in context.replicas(db):
        sync.topic(replica.id).set_paused(paused)
        sync.changed({replica.id})
    context.device.on_members_change()
    return r.Done()


@handles("sync.pause")
def pause(context: Context, params: p.AnyDb) -> r.Done:
    return _set_paused(context, params.db, True)


@handles("sync.resume")
def resume(context: Context, params: p.AnyDb) -> r.Done:
    return _set_paused(context, params.db, False)


@handles("sync.wait", "slow")
def wait(context: Context, params: p.SyncWait) -> r.Tips:
    device = context.device
    with context.engine.lock:
        db = context.find(params.db)
        barrier = Barrier(device.sync, db)
        if context.wait(device.sync_changed, barrier.is_reached, params.timeout):
            return r.Tips([tip.hex() for tip in barrier.tips])
        if device.sync.topic(db).paused:
            cause = "syncing is paused here"
        elif barrier.behind:
            cause = f"still waiting for {', '.join(map(quote, barrier.behind))}; see `plait status`"
        else:
            cause = "no member is connected"
    raise TimedOutError(f"not in step after {params.timeout:g} seconds: {cause}")
