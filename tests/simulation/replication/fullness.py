"""A state directory that fills up, and the reserve in it. Space is counted in writes to the stores."""

from pathlib import Path

from volrep.agent.base.reserve import Reserve

_PIECES, _WRITES_PER_PIECE = 32, 8


class Space(Reserve):
    """The real reserve's decisions, over a fake disk. `room` is None while there is plenty."""

    def __init__(self):
        super().__init__(Path("/reserve"))
        self.free_up()

    def fill(self):
        self.room = 0

    def free_up(self):
        self.room, self.pieces = None, _PIECES

    def take(self):
        """Whether one more write fits."""
        if not self.room:
            return self.room is None
        self.room -= 1
        return True

    def has_room(self):
        return self.room is None or self.room >= _WRITES_PER_PIECE

    def _give_up(self, count):
        if self.room is None or not (count := min(count, self.pieces)):
            return False
        self.room, self.pieces = self.room + count * _WRITES_PER_PIECE, self.pieces - count
        return True
