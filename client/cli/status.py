"""`plait status`: is each database in step with each member, and if not, why."""

import time

from rich.cells import cell_len

from plait.client.cli.common import Run, command, paint, say
from plait.client.cli.pairing import offer_line
from plait.client.cli.show import SHORT_ID, Json, command_line, count, labelled, span
from plait.client.text import safe

_COLOURS = {"in_step": "green", "refused": "red"}


@command("status", examples=["plait status", "plait status --json"])
def status(run: Run) -> None:
    """Show how each database stands with each member."""
    result = run.call("status")
    if run.printed_json(result):
        return
    say(f"{result['device']['name']}  {result['device']['id']}")
    say(
        f"plait {result['version']}, listening on {', '.join(result['listen']) or 'nothing'}, "
        f"discovery {'on' if result['discovery'] else 'off'}"
    )
    if not result["databases"]:
        say()
        say("No databases yet. Run `plait create NAME`, or `plait join TICKET`.")
    for database in result["databases"]:
        say()
        _show_database(run, database)
    notices = [(offer_line(run, offer), "cyan") for offer in result["offers"]]
    notices += [
        (f"No answer from {peer['address']}: {peer['last_error'] or 'dialling'}", "yellow")
        for peer in result["peers"]
        if peer["id"] is None and not peer["connected"]
    ]
    notices += [(f"Warning: {warning}", "yellow") for warning in result["warnings"]]
    if notices:
        say()
    for notice in notices:
        say(*notice)


def _show_database(run: Run, database: Json) -> None:
    short_id = database["id"][:SHORT_ID]
    entries = count(database["expected_entries"], "entry", "entries")
    if database["entries"] < database["expected_entries"]:
        entries = f"{database['entries']:,} of {entries}"
    role = "joining" if database["joining"] else database["role"] or "no role"
    say(f"{labelled(database)}: {'revoked' if database['revoked_by'] else role}, {entries}")
    members = database["members"]
    if teller := database["revoked_by"]:
        name = next((each["name"] for each in members if each["id"] == teller), teller[:SHORT_ID])
        say(f"  This device is revoked, says {name}. Ask an admin to grant it a role.", "red")
    elif database["role"] == "revoked":
        say("  This device is revoked. Ask an admin to grant it a role.", "red")
    if database["paused"]:
        say(f"  Sync is paused. To go on: {command_line(run, 'sync resume', [short_id])}", "yellow")
    if not members:
        say(f"  No other device. To add one: {command_line(run, 'invite', [short_id])}")
    names = [safe(member["name"] or member["id"][:SHORT_ID]) for member in members]
    width = max(map(cell_len, names), default=0)
    for name, member in zip(names, members, strict=True):
        word = paint(
            safe(member["state"].replace("_", " ")), _COLOURS.get(member["state"], "yellow")
        )
        print(f"  {name}{' ' * (width - cell_len(name))}  {word}{safe(_details(member))}")


def _details(member: Json) -> str:
    seen = ""
    if member["state"] not in ("in_step", "syncing"):
        seen = ", never seen"
        if member["last_seen"] is not None:
            age_s = time.time() - member["last_seen"] / 1000
            seen = ", last seen " + ("just now" if age_s < 2 else f"{span(age_s)} ago")
    return seen + (f": {member['reason']}" if member["reason"] else "")
