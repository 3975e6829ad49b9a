"""Who holds which role: the rule of grants and cuts, over the `_settings` entries alone.

Those entries are numbered as they arrive, the root first, and a set of them is a bit mask. A key
holds a role at an entry through a grant among the entry's ancestors that counts, lowered by any
*cut*: a weaker grant that the first had not seen and that has not seen the entry, signed by a key
that outranks the role. Both questions need the *power* of a `_settings` entry, the admin rank its
signer holds there. Power of one rank depends only on stronger powers, so it is found strongest
first, in a loop.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from plait.core.entry import SETTINGS
from plait.core.errors import ForbiddenEntryError
from plait.core.grants import (
    NO_ROLE,
    WEAKEST_ADMIN,
    WRITE,
    Grant,
    outranks,
    rank_above,
    shortfall,
)

Power = dict[int, int]

# Writers on different branches judge by different sets, but only a few are in use at a time.
_CACHED_SETS = 32


class SettingsEntry(NamedTuple):
    id: bytes
    signer: bytes
    ancestors: int
    grants: Sequence[Grant]


class Access:
    def __init__(self, entries: Iterable[SettingsEntry] = ()) -> None:
        self.entries: list[SettingsEntry] = []
        self.index_of: dict[bytes, int] = {}
        #: For each key, the index of each entry that grants to it, and that grant.
        self.grants_to: dict[bytes, list[tuple[int, Grant]]] = {}
        self._powers: dict[int, Power] = {}
        self._ranks_now: dict[bytes, int] = {}
        for entry in entries:
            self.append(entry)

    @property
    def everything(self) -> int:
        return (1 << len(self.entries)) - 1

    def append(self, entry: SettingsEntry) -> None:
        index = self.index_of[entry.id] = len(self.entries)
        self.entries.append(entry)
        for grant in entry.grants:
            self.grants_to.setdefault(grant.device, []).append((index, grant))
        self._ranks_now.clear()

    def closure(self, ids: Iterable[bytes]) -> int:
        """These `_settings` entries and their ancestors."""
        mask = 0
        for entry_id in ids:
            index = self.index_of[entry_id]
            mask |= self.entries[index].ancestors | 1 << index
        return mask

    def rank_now(self, key: bytes) -> int:
        if key not in self.grants_to:
            return NO_ROLE
        if key not in self._ranks_now:
            self._ranks_now[key] = self.rank(key, self.everything, self.everything)
        return self._ranks_now[key]

    def rank(self, key: bytes, known: int, ancestors: int, descendants: int = 0) -> int:
        """What `key` holds at an entry with these ancestors and descendants, over `known`."""
        cutting = known & ~descendants
        return self._rank(key, ancestors & known, lambda cut: cutting >> cut & 1, self.power(known))

    def _rank(self, key: bytes, ancestors: int, may_cut: Callable[[int], int], power: Power) -> int:
        grants = self.grants_to.get(key, ())
        best = NO_ROLE
        cuts = sorted(
            (power[index], index, cut.rank)
            for index, cut in grants
            if index in power and may_cut(index)
        )
        for index, grant in reversed(grants):
            rank = grant.rank
            if rank >= best or not ancestors >> index & 1 or not self._counts(index, rank, power):
                continue
            seen = self.entries[index].ancestors
            # Strongest signers first: a cut only weakens the role, which lets more signers cut it.
            for cut_power, cut_index, cut_rank in cuts:
                if cut_power < rank < cut_rank and not seen >> cut_index & 1:
                    rank = cut_rank
            best = min(best, rank)
        return best

    @staticmethod
    def _counts(index: int, rank: int, power: Power) -> bool:
        return index == 0 or power.get(index, NO_ROLE) < rank

    def power(self, known: int) -> Power:
        """The rank that each entry's signer holds at it, where that is an admin's."""
        if known not in self._powers:
            if len(self._powers) >= _CACHED_SETS:
                self._powers.clear()
            self._powers[known] = self._find_power(known)
        return self._powers[known]

    def _find_power(self, known: int) -> Power:
        entries = self.entries
        questions = {
            (grant.rank, index)
            for index in range(1, len(entries))
            if known >> index & 1
            for _, grant in self.grants_to.get(entries[index].signer, ())
            if grant.rank <= WEAKEST_ADMIN
        }
        power: Power = {}
        for rank, index in sorted(questions):

            def may_cut(cut: int, at: int = index) -> bool:
                return bool(known >> cut & 1 and cut != at and not entries[cut].ancestors >> at & 1)

            entry = entries[index]
            if (
                index not in power
                and self._rank(entry.signer, entry.ancestors, may_cut, power) <= rank
            ):
                power[index] = rank
        return power

    def grant_counts(self, index: int, grant: Grant) -> bool:
        return self._counts(index, grant.rank, self.power(self.everything))

    def entry_counts(self, index: int) -> bool:
        is_admin = index == 0 or index in self.power(self.everything)
        return is_admin and all(self.grant_counts(index, g) for g in self.entries[index].grants)

    def check_valid(self, signer: bytes, ancestors: int, grants: Sequence[Grant] | None) -> None:
        """The fourth step of admission. `grants` is None unless the entry writes `_settings`."""
        if not ancestors:
            if not any(g.device == signer and g.rank <= WEAKEST_ADMIN for g in grants or ()):
                problem = "does not make the root's signer an admin"
                raise ForbiddenEntryError("access", "auth", problem, SETTINGS[0])
            return
        held = self.rank(signer, ancestors, ancestors)
        needed = WRITE if grants is None else WEAKEST_ADMIN
        if held > needed:
            store = None if grants is None else SETTINGS[0]
            raise ForbiddenEntryError("access", "identity", shortfall(needed, held), store)
        for grant in grants or ():
            strongest = min(grant.rank, self.rank(grant.device, ancestors, ancestors))
            if not outranks(held, strongest):
                problem = f"sets a role whose signer {shortfall(rank_above(strongest), held)}"
                raise ForbiddenEntryError("access", "auth", problem, SETTINGS[0])
