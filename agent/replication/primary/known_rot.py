"""Blocks of the primary's image that are known to have rotted and are not healed yet.

A resync takes any difference that its comparison finds for a write that the backup has missed. So each such block is
remembered by two digests: of its rotten bytes, and of the right ones. A backup that still has the right ones, while
the primary still has the rotten ones, is left as it is.
"""

from collections.abc import Mapping

from volrep.agent.replication.messages import Answer
from volrep.agent.replication.resync.compare import Comparison, digest_of
from volrep.agent.store.blocks import Blocks

_MOST_BLOCKS = 4096


class KnownRot:
    """Each change replaces `digests`, so any thread may read it."""

    def __init__(self, digests: Mapping[int, bytes]) -> None:
        self.digests = dict(digests)

    def note(self, rotten_and_right: Mapping[int, tuple[bytes, bytes]]) -> bool:
        """Returns whether that was news. A block of one repeated byte is left out, as a write could well give that."""
        added = {
            block: digest_of(rotten) + digest_of(right)
            for block, (rotten, right) in rotten_and_right.items()
            if rotten.strip(rotten[:1])
        }
        before, self.digests = self.digests, dict(list((self.digests | added).items())[:_MOST_BLOCKS])
        return self.digests != before

    def forget(self, blocks: Blocks) -> bool:
        """Returns whether any was known."""
        before = self.digests
        self.digests = {block: pair for block, pair in before.items() if block not in blocks}
        return self.digests != before

    def among(self, comparison: Comparison, answer: Answer) -> Blocks:
        """The differences that are only this rot."""
        known = self.digests
        found = comparison.differing_digests(answer) if known else ()
        return Blocks([block for block, ours, theirs in found if known.get(block) == ours + theirs])
