"""`plait backup` and `restore`.

The archive's code is imported where it is used, since `plait --help` loads this module.
"""

import sys

import click

from plait.client.cli.common import Run, command, hint, progress, say
from plait.client.cli.file_commands import FILE, checking, count_text
from plait.client.errors import PlaitError


@command("backup", examples=["plait backup notes notes.car", "plait backup notes - | gzip > n.gz"])
@click.argument("db")
@click.argument("file", type=FILE)
def backup(run: Run, db: str, file: str) -> None:
    """Save a database, with all its history, as one file.

    The file is a CARv1 archive. It is not encrypted, and holds no device's private key.
    """
    from plait.client.files import backup, disk

    file = disk.output_name(file)
    if file == "-" and (run.json or sys.stdout.isatty()):
        raise click.UsageError("A backup is binary; name a file, or pipe it without --json.")
    info = run.call("db.info", db=db)
    with disk.replacing(file, mode=0o600) as target, progress("Backing up") as update:
        result = backup.write(run.call, info["id"], target, update)
    if file != "-" and not run.printed_json({"id": info["id"], **result}):
        entries = count_text(result["entries"], "entry", "entries")
        say(f"Saved {entries} of {info['name']} to {file}.")


@command("restore", examples=["plait restore notes.car", "gunzip -c n.gz | plait restore -"])
@click.argument("file", type=FILE)
@click.option("--dry-run", is_flag=True, help="Check the file and store nothing.")
def restore(run: Run, file: str, dry_run: bool) -> None:
    """Merge a backup into this device.

    Nothing is overwritten: the backup's entries join those that are here, as a peer's would.
    The whole file is checked first.
    """
    from plait.client.files import backup, disk

    with disk.open_seekable(file) as source:
        with checking(file), progress("Checking", disk.size_bytes(source)) as update:
            contents = backup.check(source, update)
        result = {"id": contents.database, "entries": contents.entries}
        entries = count_text(contents.entries, "entry", "entries")
        if dry_run:
            if not run.printed_json(result):
                say(f"The backup is whole: {entries} of the database {contents.database}.")
            return
        source.seek(0)
        done = added = 0
        with progress("Restoring", contents.entries) as update:
            try:
                for batch in backup.batches(source):
                    added += run.call("entry.add", entries=batch)["added"]
                    done += len(batch)
                    update(done)
            except (PlaitError, KeyboardInterrupt):
                if added:
                    hint(f"Stopped after {done:,} of {entries}. Restoring again adds the rest.")
                raise
    info = run.call("db.info", db=contents.database)
    if not run.printed_json({**result, "name": info["name"], "added": added}):
        say(f"Restored {info['name']}: {entries}, {added:,} new here.")
        if info["role"] in (None, "revoked"):
            hint("This device is no member: it can read this copy, but not write to it or sync it.")
