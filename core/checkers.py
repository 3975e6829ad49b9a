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
from typing import IO, TypeVar

from plait.core.entry import Entry, check_signature, signed_parts
from plait.core.errors import InvalidEntryError
from plait.core.keys import is_identity

Item = TypeVar("Item")

# One thread admits about as fast as three processes check.
_MAX_WORKERS = 3
# Starting a worker costs as much as some hundred checks.
_BULK_ENTRIES = 100
# Enough that a worker does not run dry while this thread checks one batch and stores another.
_JOBS_EACH = 3
_AHEAD_EACH = 8
_PIPE_BYTES = 1024 * 1024
_ANSWER_BYTES = 4096
_IDLE_S = 3.0
_STUCK_S = 10.0


class _Job:
    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = entries
        #: The worker whose answer it waits for.
        self.worker: _Worker | None = None

    def check_here(self) -> None:
        self.worker = None
        with suppress(InvalidEntryError):
            for entry in self.entries:
                check_signature(entry)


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
        self._input, self._output = self._process.stdin, self._process.stdout
        os.set_blocking(self._input.fileno(), False)
        with suppress(OSError):
            fcntl.fcntl(self._input, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self.is_alive = True
        self.jobs: deque[_Job] = deque()
        self._verdicts = b""

    def submit(self, job: _Job) -> None:
        data = marshal.dumps([signed_parts(entry.raw) for entry in job.entries])
        rest = memoryview(len(data).to_bytes(4) + data)
        try:
            while rest and _is_ready(self._input, select.POLLOUT, _STUCK_S):
                rest = rest[os.write(self._input.fileno(), rest) :]
            if not rest:
                self.jobs.append(job)
                job.worker = self
        except OSError:
            pass
        finally:
            # Verdicts are matched to entries by position alone, so any slip ends the worker.
            if job.worker is None:
                self.stop()

    def collect(self, wait: bool) -> None:
        if not self.jobs:
            return
        if not _is_ready(self._output, select.POLLIN, _STUCK_S if wait else 0):
            if wait:
                self.stop()
        elif (more := os.read(self._output.fileno(), _ANSWER_BYTES)) and set(more) <= {0, 1}:
            self._verdicts += more
        else:
            self.stop()
        while self.jobs and len(self._verdicts) >= len(self.jobs[0].entries):
            job = self.jobs.popleft()
            sound = set(filter(is_identity, {entry.identity for entry in job.entries}))
            for entry, verdict in zip(job.entries, self._verdicts, strict=False):
                entry._signature_checked |= verdict == 1 and entry.identity in sound
            job.worker, self._verdicts = None, self._verdicts[len(job.entries) :]

    def stop(self) -> None:
        self.is_alive = False
        while self.jobs:
            self.jobs.pop().worker = None
        self._process.kill()
        self._process.wait()
        self._input.close()
        self._output.close()


class Checkers:
    def __init__(self) -> None:
        # The calling thread takes the remaining core: it checks whenever it would have to wait.
        self._wanted = min(len(os.sched_getaffinity(0)) - 1, _MAX_WORKERS)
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
        ahead: deque[tuple[Item, _Job]] = deque()
        has_workers = False
        try:
            for item in items:
                job = _Job(entries_of(item))
                ahead.append((item, job))
                is_bulk = len(job.entries) >= _BULK_ENTRIES and self._wanted > 0
                has_workers = has_workers or (is_bulk and self._in_use.acquire(blocking=False))
                worker = self._hungry_worker() if is_bulk and has_workers else None
                if worker:
                    worker.submit(job)
                else:
                    job.check_here()
                limit = _AHEAD_EACH * self._wanted if is_bulk else 0
                while ahead and (len(ahead) > limit or not ahead[0][1].worker):
                    yield _finish(*ahead.popleft())
            while ahead:
                # Rather than wait, take the job that its worker would reach last.
                worker = ahead[0][1].worker
                if worker:
                    worker.collect(wait=False)
                queued = [job for _, job in ahead if job.worker is worker]
                if ahead[0][1].worker and len(queued) > 1:
                    queued[-1].check_here()
                else:
                    yield _finish(*ahead.popleft())
        finally:
            if has_workers:
                self._used_at = time.monotonic()
                self._in_use.release()

    def _hungry_worker(self) -> _Worker | None:
        for worker in self._workers:
            worker.collect(wait=False)
        self._workers = [worker for worker in self._workers if worker.is_alive]
        with suppress(OSError):
            while len(self._workers) < self._wanted:
                self._workers.append(_Worker())
        hungry = (worker for worker in self._workers if len(worker.jobs) < _JOBS_EACH)
        return min(hungry, key=lambda worker: len(worker.jobs), default=None)

    def stop_idle(self, idle_s: float = _IDLE_S) -> None:
        if self._in_use.acquire(blocking=False):
            if time.monotonic() - self._used_at >= idle_s:
                while self._workers:
                    self._workers.pop().stop()
            self._in_use.release()


def _is_ready(pipe: IO[bytes], event: int, timeout_s: float) -> bool:
    poller = select.poll()
    poller.register(pipe, event)
    return bool(poller.poll(timeout_s * 1000))


def _finish(item: Item, job: _Job) -> Item:
    while job.worker:
        job.worker.collect(wait=True)
    job.check_here()
    return item
