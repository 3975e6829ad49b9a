"""The methods that read data and history."""

import base64
import re
from itertools import islice

from msgspec import UNSET

from plait.core.answers import Conflict, Page, Value, Version
from plait.core.conflicts import conflicts_in
from plait.core.database import Database
from plait.core.entry import Entry
from plait.core.errors import InvalidError
from plait.core.graph import Node
from plait.core.history import writes_to
from plait.core.replica import Replica
from plait.core.snapshot import PAGE_BYTES, Snapshot, nodes_of
from plait.core.text import parse_id
from plait.core.values import check_key
from plait.daemon.control.context import Context, handles
from plait.daemon.control.jsonrpc import ANSWER_BYTES, encode_line
from plait.daemon.control.writes import draft_of
from plait.protocol.control import params as p
from plait.protocol.control import results as r

# A page ends after this many entries whatever its `limit`, so that it holds the lock briefly.
_PAGE_ENTRIES = 10_000
_EXPORTED_ENTRIES = 2000


def _snapshot(context: Context, params: p.Read) -> Snapshot:
    replica = context.replica(params.db)
    at = None if params.at is None else nodes_of(replica, params.at, "at")
    return draft_of(context, replica, params.ops, at) if params.ops else Snapshot(replica, at)


def _after(replica: Replica, text: str | None) -> Node | None:
    return None if text is None else replica.graph.require(parse_id(text, "after"))


@handles("get")
def get(context: Context, params: p.Get) -> Value:
    return _snapshot(context, params).get(params.store, params.key, params.path, params.type)


@handles("scan")
def scan(context: Context, params: p.Scan) -> Page:
    return _snapshot(context, params).scan(
        params.store,
        params.type,
        params.prefix,
        params.after,
        params.limit,
        params.where,
        params.deleted,
    )


@handles("history")
def history(context: Context, params: p.History) -> dict[str, object]:
    check_key(params.key)
    replica = context.replica(params.db)
    store = Snapshot(replica).store(params.store, params.type, void_too=True)
    versions: list[Version] = []
    size_bytes, passed_over, last = 0, 0, None
    for node, version in writes_to(replica, store, params.key, _after(replica, params.after)):
        size_bytes += len(encode_line(version)) if version else 0
        passed_over += version is None
        is_full = len(versions) == params.limit or (versions and size_bytes > ANSWER_BYTES)
        if is_full or passed_over > _PAGE_ENTRIES:
            return {"versions": versions, "next": last}
        versions += filter(None, [version])
        last = node.id.hex()
    return {"versions": versions, "next": None}


@handles("conflicts")
def conflicts(context: Context, params: p.Conflicts) -> dict[str, object]:
    found: list[Conflict] = []
    size_bytes = 0
    for conflict in conflicts_in(context.replica(params.db), params.store, params.type):
        size_bytes += len(encode_line(conflict))
        if found and size_bytes > ANSWER_BYTES:
            return {"conflicts": found, "more": True}
        found.append(conflict)
    return {"conflicts": found, "more": False}


@handles("log")
def log(context: Context, params: p.Log) -> r.LogPage:
    replica = context.replica(params.db)
    graph, size_bytes = replica.graph, 0
    entries: list[r.LogEntry] = []
    for node in graph.listing(_after(replica, params.after), params.void, params.reverse):
        if len(entries) == min(params.limit, _PAGE_ENTRIES) or size_bytes > 2 * PAGE_BYTES:
            return r.LogPage(entries, entries[-1].id)
        entry = Entry(graph.raw(node.seq))
        size_bytes += len(entry.raw) - sum(len(delta.data) for delta in entry.payload)
        entries.append(
            r.LogEntry(
                entry.id.hex(),
                entry.clock,
                entry.identity.hex(),
                [link.hex() for link in entry.next],
                [link.hex() for link in entry.refs],
                [delta.name for delta in entry.payload],
                entry.time,
                node.void,
                UNSET if entry.note is None else entry.note,
            )
        )
    return r.LogPage(entries, None)


@handles("entry.get")
def entry_get(context: Context, params: p.OneEntry) -> r.EntryBytes:
    graph = context.replica(params.db).graph
    raw = graph.raw(graph.require(parse_id(params.id, "id")).seq)
    return r.EntryBytes(base64.b64encode(raw).decode())


@handles("entry.export")
def entry_export(context: Context, params: p.EntryExport) -> r.Exported:
    replica = context.replica(params.db)
    graph = replica.graph
    done, total = 0, graph.count
    if params.after is not None:
        place = re.fullmatch(r"([0-9]{1,12})/([0-9]{1,12})", params.after)
        if not place or not int(place[1]) < int(place[2]) <= graph.count:
            raise InvalidError("`after` is not the `next` of an earlier page")
        done, total = int(place[1]), int(place[2])
    page, size_bytes = r.Exported([], total, None), 0
    for seq in islice(range(done + 1, total + 1), _EXPORTED_ENTRIES):
        page.entries.append(base64.b64encode(graph.raw(seq)).decode())
        page.next = f"{seq}/{total}" if seq < total else None
        size_bytes += len(page.entries[-1])
        if size_bytes > PAGE_BYTES:
            break
    if params.after is None:
        page.tips = Database(context.engine, replica.id).tips()
    return page


@handles("merge_base")
def merge_base(context: Context, params: p.MergeBase) -> r.Boundary:
    database = Database(context.engine, context.find(params.db))
    return r.Boundary(database.merge_base(params.entries, store=params.store, type=params.type))
