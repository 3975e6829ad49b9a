"""The `plaitd` command: flags, the home and its lock, and what each failure to start exits with."""

import argparse
import fcntl
import gc
import logging
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial

import trio

from plait.config import settings as configuration
from plait.config.paths import Paths, resolve
from plait.config.settings import EXIT_BAD_CONFIG, ConfigError, Settings
from plait.core import repair
from plait.core.engine import Engine
from plait.core.errors import DamagedError, InvalidError, NewerFormatError, StorageError
from plait.core.keys import DeviceKey
from plait.core.leveldb import LevelBackend
from plait.daemon import logs
from plait.daemon.control.server import open_socket
from plait.daemon.device import VERSION, Device
from plait.daemon.listener import open_listener
from plait.daemon.service import Service

log = logging.getLogger("plait")

# EX_DATAERR and EX_CANTCREAT of sysexits.h. Starting again would not help, so systemd does not.
EXIT_BAD_STORE = 65
EXIT_LOCKED = 73
# Ample for the deepest value. The default of 8 MiB for each app would exhaust a memory cap.
_THREAD_STACK_BYTES = 512 * 1024


class LockedError(Exception):
    pass


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="plaitd",
        description="Keeps this device's databases in step with its peers, in the foreground.",
        epilog="Flags override config.toml. SIGHUP reads that file again, and SIGTERM stops.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--home", metavar="DIR", help="keep everything under DIR (default: $PLAIT_HOME, or XDG)")
    add("--name", help="this device's name (default: the host's)")
    add("--listen", metavar="HOST:PORT", help="where peers connect; port 0 picks a free one")
    add("--peer", metavar="HOST:PORT", action="append", help="an address to dial; may be repeated")
    add("--no-discovery", action="store_true", help="neither announce nor look for devices")
    add("--repair", action="store_true", help="set a damaged store aside, rebuild it, and run")
    add("--version", action="version", version=f"plaitd {VERSION}")
    return parser


def main() -> int:
    flags = _parser().parse_args()
    logs.configure("info")
    os.umask(0o077)
    threading.stack_size(_THREAD_STACK_BYTES)
    # Until the event loop takes over, a reload has nothing to do and a stop needs no goodbye.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    paths = resolve(flags.home)
    read_settings = partial(
        configuration.load,
        paths.config_file,
        name=flags.name,
        listen=flags.listen,
        peers=flags.peer,
        discovery=False if flags.no_discovery else None,
    )
    try:
        _run(paths, read_settings, flags.repair)
    except KeyboardInterrupt:
        pass
    except ConfigError as error:
        return _fail(error, EXIT_BAD_CONFIG)
    except LockedError as error:
        return _fail(error, EXIT_LOCKED)
    except (DamagedError, NewerFormatError, InvalidError) as error:
        return _fail(error, EXIT_BAD_STORE)
    except StorageError as error:
        return _fail(error, 1)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error.strerror, 1)
    return 0


def _fail(cause: object, code: int) -> int:
    log.error("%s", cause)
    return code


def _run(paths: Paths, read_settings: Callable[[], Settings], wants_repair: bool) -> None:
    settings = read_settings()
    logs.configure(settings.log_level)
    paths.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    with ExitStack() as stack:
        lock = stack.enter_context(open(paths.lock_file, "ab"))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LockedError(
                f"another plaitd is already running on {paths.state_dir}; stop it, or give this "
                "one a home of its own with --home"
            ) from None
        engine = stack.enter_context(closing(_open_store(paths, wants_repair)))
        device = Device(paths, settings, engine, wants_repair)
        stack.callback(_leave_tidy, device)
        peer_socket = stack.enter_context(open_listener(settings.listen))
        control_socket = stack.enter_context(open_socket(paths.socket, settings.socket_group))
        stack.callback(paths.socket.unlink, missing_ok=True)
        # What is loaded by now lives for good, and the collector need not look at it again.
        gc.freeze()
        # A batch makes thousands of objects and no cycles, so the default of 700 only costs time.
        gc.set_threshold(20_000)
        # A read takes the interpreter several times, and by default waits 5 ms for each.
        sys.setswitchinterval(0.001)
        trio.run(Service(device, peer_socket, read_settings).run, control_socket)


def _open_store(paths: Paths, wants_repair: bool) -> Engine:
    if paths.store.exists() and not paths.key_file.exists():
        log.warning("%s is missing, so this is a new device that needs new grants", paths.key_file)
    key = DeviceKey.load_or_create(paths.key_file)
    for leftover in paths.state_dir.glob("verify-*"):
        shutil.rmtree(leftover, ignore_errors=True)
    repair.finish_repair(paths.store)
    if wants_repair and paths.store.exists():
        outcome = repair.repair(paths.store, key)
        log.warning(
            "repaired: %d entries kept, and %d more wait for parents from a peer; the old store is "
            "in %s",
            outcome.kept,
            outcome.orphans,
            outcome.set_aside,
        )
    return Engine(LevelBackend(paths.store), key)


def _leave_tidy(device: Device) -> None:
    device.checkers.stop_idle(idle_s=0)
    with suppress(StorageError):
        device.book.save()


if __name__ == "__main__":
    sys.exit(main())
