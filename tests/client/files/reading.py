"""Runs the checking step of an import, with no daemon."""

import io

from plait.client.files import disk, importer, reader


def read(data, name="people.csv", kind=None, told=None, **given):
    """The `(key, value)` of each op that importing `data` would commit."""
    source = io.BytesIO(data.encode() if isinstance(data, str) else data)
    options = reader.Options(**given)
    tell = ([] if told is None else told).append
    with disk.scratch_database() as scratch:
        staged = importer.Staged(scratch, kind)
        staged.fill(reader.Reader(source, name, options, tell), options.key_column, lambda: None)
        return [(op.get("key"), op["value"]) for _, ops in staged.batches("s") for op in ops]


def rows(data, *arguments, **options):
    return [value for _, value in read(data, *arguments, **options)]
