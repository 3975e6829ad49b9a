"""Finds a store type by name: built in, registered in process, or installed as a package."""

import logging
from functools import cache
from typing import Any

from plait.core.crdts.counter import Counter
from plait.core.crdts.doc import Doc
from plait.core.crdts.interface import Crdt
from plait.core.crdts.keyed import KeyedCrdt
from plait.core.crdts.kv import Kv, Table
from plait.core.crdts.sets import Set
from plait.core.errors import InvalidError, quote
from plait.core.values import check_key

log = logging.getLogger("plait")

BUILT_IN: dict[str, KeyedCrdt] = {
    crdt.name: crdt for crdt in (Kv(), Doc(), Table(), Counter(), Set())
}
#: All that a plug-in can raise without meaning to interrupt the user's program.
PLUGIN_FAULTS = (Exception, SystemExit)

_registered: dict[str, Crdt[Any]] = {}


def register_crdt(crdt: Crdt[Any]) -> None:
    """Make a store type known to every database in this process."""
    _registered[_checked(crdt).name] = crdt


def _checked(crdt: object) -> Crdt[Any]:
    if not isinstance(crdt, Crdt):
        raise InvalidError("a store type must be an instance of plait.core.Crdt")
    check_key(getattr(crdt, "name", None), "the type's name")
    if crdt.name in BUILT_IN:
        raise InvalidError(f"{crdt.name} is a built-in store type")
    if type(crdt.version) is not int or not 0 < crdt.version < 2**32:
        raise InvalidError("the type's version must be a positive 32-bit integer")
    return crdt


@cache
def _installed() -> dict[str, Crdt[Any]]:
    # Reading package metadata would add a tenth to the daemon's start, so it waits until needed.
    from importlib.metadata import entry_points

    found = {}
    for point in entry_points(group="plait.crdts"):
        try:
            loaded = point.load()
            crdt = _checked(loaded() if isinstance(loaded, type) else loaded)
        except PLUGIN_FAULTS as error:
            log.error("the plug-in %s does not load: %r", quote(point.name), error)
        else:
            found[crdt.name] = crdt
    return found


def find_crdt(name: str) -> Crdt[Any] | None:
    return BUILT_IN.get(name) or _registered.get(name) or _installed().get(name)


def require_crdt(name: str) -> Crdt[Any]:
    if crdt := find_crdt(name):
        return crdt
    raise InvalidError(
        f"the store type {quote(name)} is unknown here; install its plug-in beside plaitd"
    )


def plugin_failure(crdt: Crdt[Any], error: BaseException) -> InvalidError:
    return InvalidError(f"the {quote(crdt.name)} plug-in raised {type(error).__name__}: {error}")
