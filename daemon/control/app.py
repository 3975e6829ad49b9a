"""One app's connection.

One thread reads its requests, runs them and writes the answers, because a hop to the event loop
and back would cost as much as a commit. Commits that arrive together share a disk sync. An app
that does not read blocks only this thread.
"""

import logging
import socket
from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import partial

import trio

from plait.core.errors import PlaitError, TooLargeError
from plait.daemon.control import databases, membership, openrpc, peering, reads, status, syncing  # noqa: F401
from plait.daemon.control.channel import Channel
from plait.daemon.control.context import HANDLERS, Context, Services
from plait.daemon.control.jsonrpc import (
    ANSWER_BYTES,
    Request,
    error_line,
    guess_id,
    parse_line,
    result_line,
)
from plait.daemon.control.watching import Watches
from plait.daemon.control.writes import wait_for_grant
from plait.protocol.control import MAX_LINE_BYTES

log = logging.getLogger("plait")

# They share one disk sync, and hold the lock for about ten milliseconds.
_COMMITS_AT_ONCE = 64
MAX_SLOW_CALLS = 16
_HANG_UP_POLL_MS = 100


class App:
    def __init__(self, client: socket.socket, services: Services) -> None:
        self._channel = Channel(client)
        self._context = Context(services, self._channel)
        self._context.watches = Watches(self._context, self._spawn)
        self._slow_calls: list[Request] = []

    async def run(self) -> None:
        with closing(self._channel):
            async with trio.open_nursery() as self._nursery:
                self._nursery.start_soon(self._hang_up_when_cancelled)
                await self._in_thread(self._serve)
                self._nursery.cancel_scope.cancel()

    async def _in_thread(self, work: Callable[[], None]) -> None:
        try:
            await trio.to_thread.run_sync(work)
        except Exception as error:
            if not isinstance(error, OSError):
                log.exception("an app's connection ended through a bug")
            self._nursery.cancel_scope.cancel()

    async def _hang_up_when_cancelled(self) -> None:
        """Threads cannot be cancelled, so this ends whatever they wait for."""
        try:
            await trio.sleep_forever()
        finally:
            self._context.is_closed = True
            self._channel.hang_up()
            if self._context.watches.is_started or self._context.waiters:
                with trio.CancelScope(shield=True):
                    await trio.to_thread.run_sync(self._wake_waiters)

    def _wake_waiters(self) -> None:
        with self._context.engine.lock:
            self._context.device.notify_all()

    def _spawn(self, work: Callable[[], None]) -> None:
        trio.from_thread.run_sync(self._nursery.start_soon, self._in_thread, work)

    def _serve(self) -> None:
        channel, watches = self._channel, self._context.watches
        for lines in channel.lines():
            commits: list[Request] = []
            for line in filter(bytes.strip, lines):
                request = _parse(line)
                if isinstance(request, Request) and request.method == "commit":
                    commits.append(request)
                    if len(commits) == _COMMITS_AT_ONCE:
                        self._commit_and_answer(commits)
                else:
                    self._commit_and_answer(commits)
                    channel.answer(self._answer(request))
                    watches.activate()
            self._commit_and_answer(commits)
        # An app may close its sending half and still wait for what it has asked for.
        while self._slow_calls or watches:
            if channel.has_hung_up(_HANG_UP_POLL_MS):
                return

    def _commit_and_answer(self, commits: list[Request]) -> None:
        if commits:
            self._channel.answer(b"".join(self._commit(commits)))
            commits.clear()

    def _commit(self, requests: list[Request]) -> list[bytes]:
        context = self._context
        with context.engine.lock:
            for db in {request.params.db for request in requests}:
                try:
                    wait_for_grant(context, db)
                except PlaitError as error:
                    for request in requests:
                        request.error = error if request.params.db == db else request.error
            try:
                with context.engine.batch():
                    return [self._run(request) for request in requests]
            except Exception as error:
                return [error_line(request.id, request.error or error) for request in requests]

    def _answer(self, request: Request | list[Request]) -> bytes:
        if isinstance(request, list):
            return self._answer_all(request)
        if request.error or HANDLERS[request.method][1] != "slow":
            return self._run(request)
        if len(self._slow_calls) >= MAX_SLOW_CALLS:
            error = TooLargeError(f"{MAX_SLOW_CALLS} slow calls are open on this connection")
            return error_line(request.id, error)
        self._slow_calls.append(request)
        self._spawn(partial(self._run_slow, request))
        return b""

    def _answer_all(self, requests: list[Request]) -> bytes:
        lines, size_bytes = [], 0
        too_large = TooLargeError("the batch's answers are too large for one line")
        for request in requests:
            request.error = too_large if size_bytes > ANSWER_BYTES else request.error
            is_commit = request.method == "commit" and not request.error
            line = self._commit([request])[0] if is_commit else self._run(request)
            size_bytes += len(line)
            if size_bytes > ANSWER_BYTES and not is_commit:
                line = error_line(request.id, too_large)
            if line:
                lines.append(line[:-1])
        return b"[" + b",".join(lines) + b"]\n" if lines else b""

    def _run_slow(self, request: Request) -> None:
        try:
            self._channel.send(self._run(request))
        finally:
            self._slow_calls.remove(request)

    def _run(self, request: Request) -> bytes:
        if request.error:
            return error_line(request.id, request.error)
        handler, mode = HANDLERS[request.method]
        try:
            with self._context.engine.lock if mode == "locked" else nullcontext():
                result = handler(self._context, request.params)
            return result_line(request.id, result)
        except Exception as error:
            return error_line(request.id, error)


def _parse(line: bytes) -> Request | list[Request]:
    if len(line) > MAX_LINE_BYTES:
        error = TooLargeError("the request is longer than the 16 MiB allowed")
        return Request(guess_id(line), error=error)
    return parse_line(line)
