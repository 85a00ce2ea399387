"""Opening an era, by founding or by force, and folding a losing era's writes into the winning one."""

import logging
from collections.abc import Mapping

from msgspec.structs import replace

from volrep.agent.quorum.interface import Merge
from volrep.agent.quorum.state import Ballot, Entry, Era, Salvage, Seat, State, Term

log = logging.getLogger(__name__)


def open_era(committed: State, name: str, seats: tuple[Seat, ...], values: Mapping[str, bytes | None]) -> State:
    ballot = Ballot(Term(Era(committed.era.depth + 1, name), committed.arrangement.number))
    return replace(committed, ballot=ballot).written(values).regrouped(seats)


def unmerged(salvage: Salvage, winner: State) -> Salvage | None:
    """The part of `salvage` that the winner has not accounted for, if any."""
    entries = {key: entry for key, entry in salvage.entries.items() if not _covers(winner.history, entry)}
    return Salvage(salvage.history, entries) if entries else None


def created(salvage: Salvage, winner: State) -> dict[str, bytes]:
    """The records that only the losing side has, and that the winning side did not delete knowingly."""
    return {
        key: entry.value
        for key, entry in salvage.entries.items()
        if entry.value is not None and winner.value(key) is None and _yields(winner.entries.get(key), salvage)
    }


def merged(winner: State, salvage: Salvage, merge: Merge) -> State:
    pending = unmerged(salvage, winner)
    if pending is None:
        return winner
    settled: dict[str, bytes | None] = {}
    adopted: dict[str, Entry] = {}
    for key, lost in pending.entries.items():
        kept = winner.value(key)
        if _yields(winner.entries.get(key), salvage):
            adopted[key] = Entry(lost.value, winner.version + 1, lost.origin, adopted=True)
        elif kept is not None and lost.value is not None and kept != lost.value:
            try:
                settled[key] = merge(key, kept, lost.value)
            except Exception:
                log.exception("cannot merge the record %r after a forced split; the forced side's value stays", key)
    state = winner.written(settled)
    history = state.history | {era: max(upto, state.history.get(era, 0)) for era, upto in salvage.history.items()}
    return replace(state, entries=state.entries | adopted, history=history)


def _yields(entry: Entry | None, salvage: Salvage) -> bool:
    """Whether the losing side's value replaces `entry`.

    It does if the winner has no entry, or only a deletion or an adopted value that the losing side had already seen.
    """
    return entry is None or ((entry.value is None or entry.adopted) and _covers(salvage.history, entry))


def _covers(history: Mapping[str, int], entry: Entry) -> bool:
    era, version = entry.origin
    return history.get(era, 0) >= version
