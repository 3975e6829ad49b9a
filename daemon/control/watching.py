"""Subscriptions. Each is only a cursor into its database's feed, so a slow reader costs nothing."""

from collections.abc import Callable
from itertools import count

from msgspec import UNSET, Struct, structs

from plait.core.answers import Change
from plait.core.errors import NotFoundError, PlaitError, TooLargeError
from plait.core.history import changes_since
from plait.daemon.control.context import Context, handles
from plait.daemon.control.jsonrpc import notification_line
from plait.protocol.control import params as p
from plait.protocol.control import results as r

MAX_SUBSCRIPTIONS = 128


class _Subscription(Struct):
    id: int
    db: bytes
    filter: p.Watch
    cursor: int
    #: A reader that starts from nothing need not hear of keys that were gone by then.
    skip_deleted_until: int


class Watches:
    def __init__(
        self,
        context: Context,
        spawn: Callable[[Callable[[], None]], None],
    ) -> None:
        self._context = context
        self._spawn = spawn
        self._ids = count(1)
        self._active: dict[int, _Subscription] = {}
        self._unanswered: dict[int, _Subscription] = {}
        self.is_started = False

    def __len__(self) -> int:
        return len(self._active) + len(self._unanswered)

    def add(self, params: p.Watch) -> r.Subscribed:
        if len(self) >= MAX_SUBSCRIPTIONS:
            raise TooLargeError(f"this connection has {MAX_SUBSCRIPTIONS} subscriptions already")
        replica = self._context.replica(params.db)
        latest = replica.state.cursor
        since = latest if params.since is None else params.since
        # A cursor from the future was given out before this home was restored from an old copy.
        cursor = since if since <= latest else 0
        subscription = _Subscription(
            next(self._ids), replica.id, params, cursor, 0 if since else latest
        )
        self._unanswered[subscription.id] = subscription
        return r.Subscribed(subscription.id, cursor, latest)

    def remove(self, subscription: int) -> None:
        if not (self._active.pop(subscription, None) or self._unanswered.pop(subscription, None)):
            raise NotFoundError(f"this connection has no subscription {subscription}")

    def activate(self) -> None:
        """Start the subscriptions whose `watch` has been answered."""
        if not self._unanswered:
            return
        with self._context.engine.lock:
            self._active.update(self._unanswered)
            self._unanswered.clear()
            self._context.device.data_changed.notify_all()
        if not self.is_started:
            self.is_started = True
            self._spawn(self._notify)

    def _notify(self) -> None:
        context = self._context
        while True:
            with context.engine.lock:
                while not (behind := self._behind()) and not context.is_closed:
                    context.device.data_changed.wait()
            if context.is_closed:
                return
            for subscription in behind:
                self._advance(subscription)

    def _behind(self) -> list[_Subscription]:
        behind = []
        for subscription in self._active.values():
            try:
                if self._context.engine.replica(subscription.db).state.cursor > subscription.cursor:
                    behind.append(subscription)
            except PlaitError:
                behind.append(subscription)
        return behind

    def _advance(self, subscription: _Subscription) -> None:
        wanted, engine = subscription.filter, self._context.engine
        try:
            with engine.lock:
                changes, subscription.cursor = changes_since(
                    engine.replica(subscription.db),
                    subscription.cursor,
                    wanted.store,
                    wanted.type,
                    wanted.prefix,
                )
        except PlaitError as error:
            with engine.lock:
                self._active.pop(subscription.id, None)
            ended = r.WatchEnded(subscription.id, error.kind, str(error))
            self._context.channel.send(notification_line("watch.ended", ended))
            return
        lines = [
            _line(subscription.id, change)
            for change in changes
            if not change.deleted or change.cursor > subscription.skip_deleted_until
        ]
        if not lines:
            return
        # Checked while holding the socket, so that no change follows the answer to `unwatch`.
        with self._context.channel.sending:
            if subscription.id in self._active:
                self._context.channel.offer(b"".join(lines))
        self._context.channel.send()


def _line(subscription: int, change: Change) -> bytes:
    notice = r.Change(subscription, **structs.asdict(change))
    try:
        return notification_line("change", notice)
    except TooLargeError:
        return notification_line("change", structs.replace(notice, value=UNSET, too_large=True))


@handles("watch")
def watch(context: Context, params: p.Watch) -> r.Subscribed:
    return context.watches.add(params)


@handles("unwatch")
def unwatch(context: Context, params: p.Unwatch) -> r.Done:
    context.watches.remove(params.subscription)
    return r.Done()
