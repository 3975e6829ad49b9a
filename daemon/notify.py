"""Tells systemd how the daemon stands, in the datagrams of sd_notify(3)."""

import logging
import os
import socket
import time

import trio

from plait.daemon.logs import as_text

log = logging.getLogger(__name__)

# systemd drops a datagram over 4,096 bytes, and a character takes up to four.
_MAX_STATUS_LENGTH = 500
# A lost READY=1 would fail the start, so a message waits this long for room in systemd's queue.
_SEND_TIMEOUT_S = 1.0
# With three beats in a period, one may come late or be lost.
_BEATS_PER_PERIOD = 3


class Notifier:
    """Does nothing outside systemd. No method raises when systemd is not listening."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._last_status: str | None = None

    def ready(self) -> None:
        """Say that the daemon answers requests: after starting, and after each reload."""
        self._send("READY=1")

    def status(self, text: str) -> None:
        """Set the line that `systemctl status` shows."""
        if text != self._last_status:
            self._last_status = text
            self._send(f"STATUS={as_text(text)[:_MAX_STATUS_LENGTH]}")

    def reloading(self) -> None:
        """`ready` must follow, even when the reload fails."""
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    async def feed_watchdog(self) -> None:
        """Beat from the event loop, so that systemd restarts a daemon whose loop has hung."""
        period_us = os.environ.get("WATCHDOG_USEC", "")
        own_pid = str(os.getpid())
        if not (self._address and period_us.isdecimal() and int(period_us)):
            return
        if os.environ.get("WATCHDOG_PID", own_pid) != own_pid:
            return
        while True:
            self._send("WATCHDOG=1")
            await trio.sleep(int(period_us) / 1e6 / _BEATS_PER_PERIOD)

    def _send(self, message: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(_SEND_TIMEOUT_S)
                channel.connect(self._address)
                channel.send(message.encode())
        except OSError as error:
            log.debug("cannot notify systemd: %s", error)
