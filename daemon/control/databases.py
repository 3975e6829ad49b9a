"""The methods that create, describe, check and leave databases."""

import time
from contextlib import suppress

from plait.core import members, verifying
from plait.core.database import Database
from plait.core.errors import DamagedError, StorageError
from plait.core.grants import role_name
from plait.core.keys import format_recovery_key
from plait.core.replica import Replica
from plait.daemon.control.context import Context, handles
from plait.daemon.control.jsonrpc import notification_line
from plait.daemon.control.writes import wait_for_grant
from plait.protocol.control import params as p
from plait.protocol.control import results as r

_PROGRESS_PAUSE_S = 0.1


def own_role(context: Context, replica: Replica) -> str | None:
    return role_name(replica.access.rank_now(context.device.id))


def _info(context: Context, replica: Replica) -> r.DatabaseInfo:
    stores = sorted((s.name, s.type) for s in replica.stores.all if s.counted and s.name[:1] != "_")
    return r.DatabaseInfo(
        replica.id.hex(),
        context.name_of(replica),
        own_role(context, replica),
        Database(context.engine, replica.id).tips(),
        replica.graph.count,
        [r.StoreInfo(*store) for store in stores],
    )


@handles("db.create")
def create(context: Context, params: p.Create) -> r.Created:
    db, recovery = members.create(context.engine, params.name, context.device.settings.name)
    return r.Created(db.hex(), format_recovery_key(recovery))


@handles("db.list")
def list_databases(context: Context, _: p.Nothing) -> r.Databases:
    replicas = sorted(context.engine.readable(), key=lambda replica: (replica.name, replica.id))
    return r.Databases([_info(context, replica) for replica in replicas])


@handles("db.info")
def info(context: Context, params: p.OneDb) -> r.DatabaseInfo:
    return _info(context, context.replica(params.db))


@handles("db.rename")
def rename(context: Context, params: p.Rename) -> r.EntryRef:
    replica = wait_for_grant(context, params.db)
    return r.EntryRef(members.rename(context.engine, replica, params.name).id.hex())


@handles("db.leave", "free")
def leave(context: Context, params: p.OneDb) -> r.Done:
    book = context.device.book
    with context.engine.lock:
        lost = context.device.sync.joining.lost
        db = next((each for each in lost if each.hex() == params.db), None) or context.find(
            params.db
        )
        # A database that the book lists and the store lacks is taken for lost, and fetched again.
        book.pages.databases = [listed for listed in book.pages.databases if listed != db.hex()]
        book.save()
        if db in lost:
            lost.remove(db)
        else:
            context.engine.leave(db)
    # What is not deleted now is deleted at the next start.
    with suppress(StorageError):
        context.engine.sweep()
    return r.Done()


@handles("db.verify", "slow")
def verify(context: Context, params: p.Verify) -> r.Verified:
    report_from = 0.0

    def progress(done: int, total: int) -> None:
        nonlocal report_from
        context.check_open()
        if params.progress and time.monotonic() >= report_from:
            report_from = time.monotonic() + _PROGRESS_PAUSE_S
            context.channel.send(notification_line("progress", r.Progress(done, total)))

    try:
        with context.engine.lock:
            db = context.find(params.db)
        problems = verifying.verify(context.engine, db, context.device.paths.state_dir, progress)
    except DamagedError as error:
        problems = [str(error)]
    except OSError as error:
        raise StorageError(
            f"there is no room for the copy that verifying builds: {error}"
        ) from None
    return r.Verified(not problems, problems)
