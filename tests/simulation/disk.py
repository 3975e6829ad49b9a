"""A back end in memory that fails, and loses what it has not synced when the power goes."""

from plait.core.backend import MemoryBackend
from plait.core.errors import StorageError


class PowerCut(BaseException):
    """Like SIGKILL, it is nothing that the product may handle."""


class Disk(MemoryBackend):
    def __init__(self, rng, values=None):
        super().__init__(values)
        self._rng = rng
        #: What undoes each write that is not synced yet, oldest first.
        self._undo = []
        #: A write that was reported as failed but reached the log, as after a failed fsync.
        self._in_doubt = None
        self.is_full = False
        self.doubt_rate = 0.0
        self.read_failure_rate = 0.0
        #: The power goes in the middle of the write that takes this to zero.
        self.writes_until_power_cut = None

    def get(self, key):
        if self.read_failure_rate and self._rng.random() < self.read_failure_rate:
            raise StorageError("the disk refused (a read failed)")
        return super().get(key)

    def write(self, writes):
        if self.is_full:
            if self._rng.random() < self.doubt_rate:
                self._in_doubt = dict(writes)
            raise StorageError("the disk refused (it is full)")
        self._undo.append({key: self._values.get(key) for key in writes})
        super().write(writes)
        if self.writes_until_power_cut is not None:
            self.writes_until_power_cut -= 1
            if not self.writes_until_power_cut:
                raise PowerCut
        self.sync()

    def sync(self):
        self._undo.clear()

    def recover(self):
        writes, self._in_doubt = self._in_doubt, None
        super().write(writes or {})
        return writes is not None

    def lose_power(self):
        """Of the writes that were not synced, only some of the oldest stay."""
        for _ in range(self._rng.randint(0, len(self._undo))):
            super().write(self._undo.pop())
        self._undo.clear()
        self.recover()
        self.mend()

    def mend(self):
        self.is_full, self.read_failure_rate, self.writes_until_power_cut = False, 0.0, None

    def copy(self):
        return Disk(self._rng, self._values)
