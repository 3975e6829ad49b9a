"""`plait metrics`: the daemon's status in Prometheus' text format."""

from collections.abc import Iterable, Iterator

from plait.client.cli.common import Run, command
from plait.client.cli.show import Json
from plait.client.text import safe

# A metric's name, what it means, and the field of a peer or a database that holds it.
_PEER_METRICS = (
    ("connected", "Whether the peer is connected.", "connected"),
    ("received_bytes_total", "Bytes received from the peer.", "bytes_in"),
    ("sent_bytes_total", "Bytes sent to the peer.", "bytes_out"),
    ("received_entries_total", "Entries received from the peer.", "entries_in"),
    ("duplicate_entries_total", "Entries received that were stored already.", "duplicates_in"),
    ("round_trips_total", "Round trips made to find what is missing.", "round_trips"),
)
_DATABASE_METRICS = (
    ("entries", "Entries stored here.", "entries"),
    ("expected_entries", "Entries on the connected member that has most.", "expected_entries"),
    ("paused", "Whether sync is paused.", "paused"),
)

Labels = dict[str, str]


@command("metrics", examples=["plait metrics > plait.prom.new && mv plait.prom.new plait.prom"])
def metrics(run: Run) -> None:
    """Print metrics as Prometheus text."""
    status = run.call("status")
    if not run.printed_json(status):
        print(*exposition(status), sep="\n")


def exposition(status: Json) -> Iterator[str]:
    device = {"version": status["version"], **_labels("device", status["device"])}
    yield from _family("info", "The daemon's version and device.", [(device, 1)])
    started = status["started"] / 1000
    yield from _family("start_time_seconds", "When the daemon started.", [({}, started)])
    yield from _family("warnings", "Warnings in `plait status`.", [({}, len(status["warnings"]))])
    yield from _family("offers", "Databases offered to this device.", [({}, len(status["offers"]))])

    peers = [
        (_labels("peer", {"id": peer["id"] or peer["address"], "name": peer["name"]}), peer)
        for peer in status["peers"]
    ]
    for name, meaning, field in _PEER_METRICS:
        yield from _family(f"peer_{name}", meaning, [(who, peer[field]) for who, peer in peers])

    databases = [(_labels("database", each), each) for each in status["databases"]]
    for name, meaning, field in _DATABASE_METRICS:
        yield from _family(f"database_{name}", meaning, [(who, db[field]) for who, db in databases])
    yield from _family(
        "database_revoked",
        "Whether this device is revoked.",
        [(who, bool(db["revoked_by"]) or db["role"] == "revoked") for who, db in databases],
    )

    members = [
        (who | _labels("member", member), member)
        for who, db in databases
        for member in db["members"]
    ]
    yield from _family(
        "member_in_step",
        "Whether the member has the same tips.",
        [(who, member["state"] == "in_step") for who, member in members],
    )
    yield from _family(
        "member_last_seen_seconds",
        "When the member was last connected.",
        [(who, member["last_seen"] / 1000) for who, member in members if member["last_seen"]],
    )


def _labels(kind: str, named: Json) -> Labels:
    return {kind: named["id"], f"{kind}_name": named["name"] or ""}


def _family(name: str, meaning: str, samples: Iterable[tuple[Labels, float]]) -> Iterator[str]:
    yield f"# HELP plait_{name} {meaning}"
    yield f"# TYPE plait_{name} {'counter' if name.endswith('_total') else 'gauge'}"
    for labels, value in samples:
        pairs = ",".join(f'{label}="{_escaped(text)}"' for label, text in labels.items())
        number = int(value) if isinstance(value, bool) else value
        yield f"plait_{name}{{{pairs}}} {number}" if pairs else f"plait_{name} {number}"


def _escaped(text: str) -> str:
    return safe(text).replace("\\", "\\\\").replace('"', '\\"')
