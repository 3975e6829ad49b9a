"""Checks signatures ahead of the gate: outside the lock, and for bulk work on every core.

This only ever saves the gate a check that has passed. An entry that fails, or whose worker dies,
is left unmarked, and the gate checks it itself.
"""

import fcntl
import marshal
import os
import select
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from plait.core.entry import Entry, check_signature, signed_parts
from plait.core.errors import InvalidEntryError
from plait.core.keys import is_identity

Item = TypeVar("Item")

# One thread admits about as fast as three processes check.
_MAX_WORKERS = 3
# Starting workers costs as much as some hundred checks.
_BULK_ENTRIES = 100
_JOBS_AHEAD_EACH = 3
_PIPE_BYTES = 1024 * 1024
_IDLE_S = 3.0
_STUCK_S = 10.0


class _Worker:
    def __init__(self) -> None:
        script = Path(__file__).with_name("check_worker.py")
        self._process = subprocess.Popen(
            [sys.executable, "-P", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._jobs, self._answers = self._process.stdin, self._process.stdout
        os.set_blocking(self._jobs.fileno(), False)
        with suppress(OSError):
            fcntl.fcntl(self._jobs, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self.is_alive = True

    def _wait(self, descriptor: int, event: int) -> int:
        poller = select.poll()
        poller.register(descriptor, event)
        if not poller.poll(_STUCK_S * 1000):
            raise TimeoutError
        return descriptor

    def submit(self, entries: Sequence[Entry]) -> None:
        job = marshal.dumps([signed_parts(entry.raw) for entry in entries])
        rest = memoryview(len(job).to_bytes(4) + job)
        try:
            while rest and self.is_alive:
                rest = rest[os.write(self._wait(self._jobs.fileno(), select.POLLOUT), rest) :]
        except OSError:
            self.stop()

    def collect(self, entries: Sequence[Entry]) -> None:
        verdicts = b""
        try:
            while len(verdicts) < len(entries) and self.is_alive:
                descriptor = self._wait(self._answers.fileno(), select.POLLIN)
                if not (more := os.read(descriptor, len(entries) - len(verdicts))):
                    raise BrokenPipeError
                verdicts += more
        except OSError:
            self.stop()
        sound = {signer for signer in {entry.identity for entry in entries} if is_identity(signer)}
        for entry, verdict in zip(entries, verdicts, strict=False):
            entry._signature_checked = verdict == 1 and entry.identity in sound

    def stop(self) -> None:
        self.is_alive = False
        self._process.kill()
        self._process.wait()
        self._jobs.close()
        self._answers.close()


class Checkers:
    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0))
        self._wanted = min(cores, _MAX_WORKERS) if cores > 1 else 0
        self._workers: list[_Worker] = []
        self._in_use = threading.Lock()
        self._used_at = 0.0

    @property
    def is_running(self) -> bool:
        return bool(self._workers)

    def checked(
        self, items: Iterable[Item], entries_of: Callable[[Item], Sequence[Entry]]
    ) -> Generator[Item, None, None]:
        """The same items in the same order, each once its entries have been checked."""
        ahead: deque[tuple[Item, _Worker | None]] = deque()
        has_workers, turn = False, 0
        try:
            for item in items:
                entries = entries_of(item)
                is_bulk = len(entries) >= _BULK_ENTRIES and self._wanted > 0
                has_workers = has_workers or (is_bulk and self._in_use.acquire(blocking=False))
                worker = None
                if has_workers and (is_bulk or (ahead and entries)):
                    turn += 1
                    if worker := self._worker(turn % self._wanted):
                        worker.submit(entries)
                ahead.append((item, worker))
                while ahead and (not ahead[0][1] or len(ahead) > _JOBS_AHEAD_EACH * self._wanted):
                    yield _finish(*ahead.popleft(), entries_of)
            while ahead:
                yield _finish(*ahead.popleft(), entries_of)
        finally:
            if has_workers:
                # Answers that nobody collects would be taken for those of the next entries.
                if ahead or sys.exception():
                    self._stop_all()
                self._used_at = time.monotonic()
                self._in_use.release()

    def _worker(self, index: int) -> _Worker | None:
        self._workers = [worker for worker in self._workers if worker.is_alive]
        with suppress(OSError):
            while len(self._workers) < self._wanted:
                self._workers.append(_Worker())
        return self._workers[index] if index < len(self._workers) else None

    def _stop_all(self) -> None:
        while self._workers:
            self._workers.pop().stop()

    def stop_idle(self, idle_s: float = _IDLE_S) -> None:
        if self._in_use.acquire(blocking=False):
            if time.monotonic() - self._used_at >= idle_s:
                self._stop_all()
            self._in_use.release()


def _finish(
    item: Item, worker: _Worker | None, entries_of: Callable[[Item], Sequence[Entry]]
) -> Item:
    entries = entries_of(item)
    if worker:
        worker.collect(entries)
    with suppress(InvalidEntryError):
        for entry in entries:
            check_signature(entry)
    return item
