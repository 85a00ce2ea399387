"""Which copy of a block is wrong, judged across all of them at one position of the stream.

    the copies                                                    right is           so wrong is
    those that match their checksums agree                        what they hold     every other copy
    those that match their checksums disagree                     unknown            unknown, and nothing is replaced
    none does; there are several backups, and all agree           what they hold     every other copy
    none does; the primary's is damaged, and the backups agree    what they hold     every other copy
    anything else                                                 unknown            whichever is damaged

Copies that match their checksums can disagree, because a backup that is seeded from a rotten block gets a checksum of
the rot.
"""

import enum
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

PRIMARY = ""


class Grade(enum.Enum):
    SOUND = "matches a confirmed checksum"
    UNCHECKED = "has no checksum that could vouch for it"
    TOUCHED = "has no such checksum, and another process has written the image"
    DAMAGED = "cannot be read, or fails a checksum"


@dataclass(frozen=True)
class Version:
    """One node's copy of a block. `data` is None if it cannot be read, or lies on a backup of an earlier release."""

    data: bytes | None
    grade: Grade


@dataclass(frozen=True)
class Ruling:
    """`wrong` are the copies that are known to be. `differing` are the backups that cannot be said to be identical."""

    right: bytes | None
    wrong: frozenset[str]
    differing: frozenset[str]
    is_disputed: bool = False


def judge(versions: Mapping[str, Version], trusted: str | None = None, cached: bytes | None = None) -> Ruling:
    """`versions` are by node, and have the `PRIMARY`. The operator may have `trusted` one of them.

    `cached` is the block in the primary's page cache, if its disk has another. It counts as a backup without checksums.
    """
    ours, backups = versions[PRIMARY], {node: found for node, found in versions.items() if node != PRIMARY}
    sound = {found.data for found in backups.values() if found.grade is Grade.SOUND}
    unchecked = Counter(found.data for found in backups.values() if found.grade is Grade.UNCHECKED and found.data)
    unchecked.update([cached] if cached else [])
    chosen, right = None if trusted is None else versions.get(trusted), None
    if chosen and chosen.data is not None and (chosen is ours or chosen.grade is not Grade.DAMAGED):
        right, versions = chosen.data, {node: found for node, found in versions.items() if node != trusted}
    elif len(sound) == 1:
        (right,) = sound
    elif not sound and len(unchecked) == 1 and (ours.grade is Grade.DAMAGED or unchecked.total() > 1):
        (right,) = unchecked
    wrong = frozenset(
        node
        for node, found in versions.items()
        if found.grade is Grade.DAMAGED or (right is not None and found.data != right)
    )
    differing = frozenset(
        node for node, found in backups.items() if node in wrong or found.data is None or found.data != ours.data
    )
    return Ruling(right, wrong, differing, is_disputed=right is None and bool(sound))
