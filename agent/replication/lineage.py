"""The streams that the primary's image descends from, which decide whether a position is a past state of it.

A stream lasts as long as one capture ring. The next stream continues its offsets.
"""

import msgspec

from volrep.agent.cluster.positions import IntentVersion, Position

REMEMBERED = 64


class Ancestor(msgspec.Struct, frozen=True):
    """An earlier stream, which is known up to offset `end`.

    A `torn` stream lost its ring: writes past `end` were made, and only their intent bits remain. `serial` is the
    intent map's last serial number in that stream, or None if another node wrote the stream.
    """

    stream: int
    end: int
    torn: bool = False
    serial: int | None = None


class Lineage(msgspec.Struct, frozen=True):
    stream: int
    ancestors: tuple[Ancestor, ...] = ()

    def continued_by(self, stream: int, ended: Ancestor) -> "Lineage":
        return Lineage(stream, (*self.ancestors, ended)[-REMEMBERED:])

    def locate(self, position: Position, head: int) -> tuple[int, int] | None:
        """The index of the position's stream and its offset, capped at that stream's known end.

        Returns None if the position is not in this lineage.
        """
        if position.stream == self.stream:
            return (len(self.ancestors), position.offset) if position.offset <= head else None
        for index, ancestor in enumerate(self.ancestors):
            if ancestor.stream == position.stream and (ancestor.torn or position.offset <= ancestor.end):
                return index, min(position.offset, ancestor.end)
        return None

    def leads_on_from(self, position: Position, head: int) -> bool:
        """Whether the records after `position` describe every change since, with no torn stream in between."""
        found = self.locate(position, head)
        return found is not None and not any(ancestor.torn for ancestor in self.ancestors[found[0] :])

    def is_at_or_after(self, position: Position, earlier: Position, head: int) -> bool:
        found, other = self.locate(position, head), self.locate(earlier, head)
        return found is not None and other is not None and found[0] >= other[0] and found[1] >= other[1]

    def accounts_for(self, seen: IntentVersion | None) -> bool:
        """False if a backup has seen an intent version that this node has no record of, as after a restore."""
        if seen is None or seen.stream == self.stream:
            return True
        return any(a.stream == seen.stream and (a.serial is None or seen.serial <= a.serial) for a in self.ancestors)
