"""The positions from which an image has come about by writes through volrep, and by nothing else.

This decides whether a copy may simply be overwritten. A copy in the primary's past gives up only what applications
wrote over. Any other has data that something else would replace, so:

    after a change of primary    the backup sets its image aside, and follows at once (`succession.follow`)
    otherwise                    the primary compares first, and may hold back (`primary.hold`)

`Lineage` answers another question: whether the log and the dirty maps still describe a copy.
"""

import msgspec

from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.agent.replication.lineage import REMEMBERED, Ancestor, Lineage


class Stretch(msgspec.Struct, frozen=True, array_like=True):
    """The offsets of a stream from `start` to `end`, which is None while the stream lasts.

    A stream that lost its ring has no known end either. It is bounded by its last `IntentVersion`.
    """

    stream: int
    start: int = 0
    end: int | None = None
    serial: int | None = None
    saves: int = 0


class Past(msgspec.Struct, frozen=True, array_like=True):
    stretches: tuple[Stretch, ...] = ()

    @classmethod
    def of(cls, lineage: Lineage) -> "Past":
        """For state that was stored without a past."""
        past = cls()
        for ancestor in lineage.ancestors:
            past = past.continued_by(ancestor.stream).ended(ancestor)
        return past.continued_by(lineage.stream) if lineage.stream else past

    def continued_by(self, stream: int, start: int = 0) -> "Past":
        return Past((*self.stretches, Stretch(stream, start))[-REMEMBERED - 1 :])

    def ended(self, ancestor: Ancestor, saves: int = 0) -> "Past":
        bound = (None, ancestor.serial, saves) if ancestor.torn else (ancestor.end, None, 0)
        return Past(
            tuple(Stretch(s.stream, s.start, *bound) if s.stream == ancestor.stream else s for s in self.stretches)
        )

    def up_to(self, position: Position) -> "Past":
        """The past of the image at `position`. It is empty if that position is not in this one."""
        for index, stretch in enumerate(self.stretches):
            if _is_within(stretch, position):
                # A position may be named in a later stream than the one that wrote it, so earlier ones are cut too.
                earlier = [
                    s if s.end is None else Stretch(s.stream, s.start, min(s.end, position.offset))
                    for s in self.stretches[:index]
                ]
                return Past((*earlier, Stretch(stretch.stream, stretch.start, position.offset)))
        return Past()

    def keeps_writes_up_to(self, position: Position) -> bool:
        """Whether the position is in a stream that has ended, and no ring has been lost from that stream on."""
        for index, stretch in enumerate(self.stretches):
            if stretch.end is not None and _is_within(stretch, position):
                return all(later.serial is None for later in self.stretches[index:])
        return False

    def includes(self, position: Position | None, seen: IntentVersion | None = None) -> bool:
        """`seen` is the last intent version that the copy was sent, which tells a restore from a power cut."""
        stretch = next((stretch for stretch in self.stretches if position and _is_within(stretch, position)), None)
        if stretch is None or stretch.serial is None or seen is None:
            return stretch is not None
        return any(
            s.stream == seen.stream and (s.serial is None or (seen.serial <= s.serial and seen.saves <= s.saves))
            for s in self.stretches
        )


def _is_within(stretch: Stretch, position: Position) -> bool:
    is_past_end = stretch.end is not None and position.offset > stretch.end
    return stretch.stream == position.stream and stretch.start <= position.offset and not is_past_end
