"""`rpc.discover`: the OpenRPC document, made from the definitions that check requests."""

from functools import cache
from typing import Any

import msgspec

from plait.daemon.control.context import Context, handles
from plait.daemon.device import VERSION
from plait.protocol.control import ERROR_CODES
from plait.protocol.control import params as p
from plait.protocol.control import results as r
from plait.protocol.control.methods import METHODS

_NOTIFICATIONS = {"change": r.Change, "watch.ended": r.WatchEnded, "progress": r.Progress}


@cache
def _document() -> dict[str, Any]:
    types = [each for method in METHODS.values() for each in (method.params, method.result)]
    schemas, components = msgspec.json.schema_components(
        [*types, *_NOTIFICATIONS.values()], ref_template="#/components/schemas/{name}"
    )
    methods = []
    for index, (name, method) in enumerate(METHODS.items()):
        params = components[schemas[2 * index]["$ref"].rpartition("/")[2]]
        described = [
            {"name": field, "required": field in params["required"], "schema": schema}
            for field, schema in params["properties"].items()
        ]
        methods.append(
            {
                "name": name,
                "summary": method.summary,
                "paramStructure": "by-name",
                "params": sorted(described, key=lambda param: not param["required"]),
                "result": {"name": "result", "schema": schemas[2 * index + 1]},
            }
        )
    errors = {kind: {"code": code, "message": kind} for kind, code in ERROR_CODES.items()}
    return {
        "openrpc": "1.3.2",
        "info": {"title": "plait control socket", "version": VERSION},
        "methods": methods,
        "components": {"schemas": components, "errors": errors},
        "x-notifications": dict(zip(_NOTIFICATIONS, schemas[len(types) :], strict=True)),
    }


@handles("rpc.discover", "free")
def discover(_context: Context, _params: p.Nothing) -> dict[str, Any]:
    return _document()
