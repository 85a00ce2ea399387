"""What a backup stores about its copy, and whether the image can still be trusted after a stop."""

import enum

import msgspec

from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.agent.replication.counters import Counter
from volrep.agent.replication.messages import Origin
from volrep.agent.store.checked_disks import ChecksumState
from volrep.agent.store.disks import Fingerprint, last_modified_ns

STATE_KEY = b"replica"

# A backup saves its state before it writes, and every few seconds while it does.
_PLAUSIBLE_WRITE_NS, _POSSIBLE_WRITE_NS = 10_000_000_000, 120_000_000_000


class Diverged(msgspec.Struct, frozen=True, rename={"suspect": "doubt"}):
    """The writes that a new primary lacks, which a former primary or a backup that was ahead has set aside.

    Until the first resync has shown which of the `suspect` blocks differ, `size_bytes` counts them all.
    """

    sizes: list[int]
    size_bytes: int
    suspect: bytes = b""


class ReplicaState(
    msgspec.Struct, frozen=True, rename={"resyncing": "mending", "suspect": "doubt", "primary_term": "reign"}
):
    """The durable state of a backup's copy.

    The copy is the image, overlaid with the staged parts from `synced` up to `staged` and, while `resyncing`, with the
    fallback blocks. It is `whole` (crash-consistent) if it equals a primary's image at some past time, which is
    `time_ns`.

    While `quiet`, this node has not written the images since it took their `fingerprints`. `touched` means that another
    process has. `successors` are the fingerprints of exact copies that are about to replace the images.

    An `inexact` image differs from its position not only in the `suspect` blocks, but also in blocks that only the
    primary of its `primary_term` knows. `has_kept_point` is for the resync that is under way. `counters` are the
    heads', at `position`.
    """

    copy_id: int
    sizes: list[int]
    position: Position | None = None
    time_ns: int = 0
    whole: bool = False
    blank: bool = False
    resyncing: bool = False
    parts: int = 0
    seen: IntentVersion | None = None
    suspect: bytes = b""
    primary_term: str = ""
    synced: int = 0
    staged: int = 0
    fingerprints: list[Fingerprint] = []
    successors: list[Fingerprint] = []
    quiet: bool = True
    touched: bool = False
    saved_at_ns: int = 0
    diverged: Diverged | None = None
    inexact: bool = False
    origin: Origin | None = None
    has_kept_point: bool = False
    counters: list[Counter] | None = []
    checksums: ChecksumState = ChecksumState()


class Trust(enum.Enum):
    AS_LEFT = "is as it was left"
    COPIED = "was copied or restored"
    CHANGED = "was changed, replaced or cut short"


def judge(state: ReplicaState, now: list[Fingerprint]) -> Trust:
    """Compares the images' present fingerprints with the saved ones, to detect changes that this node did not make."""
    pairs = list(zip(now, state.fingerprints, strict=False))
    if len(pairs) != len(state.sizes) or any(f.size_bytes < size for f, size in zip(now, state.sizes, strict=True)):
        return Trust.CHANGED
    if state.quiet:
        if now in (state.fingerprints, state.successors):
            return Trust.AS_LEFT
        return Trust.COPIED if all(new.same_content(old) for new, old in pairs) else Trust.CHANGED
    late_ns = last_modified_ns(now, state.fingerprints) - state.saved_at_ns
    if late_ns > _POSSIBLE_WRITE_NS or any(new.inode != old.inode for new, old in pairs):
        return Trust.CHANGED
    return Trust.COPIED if late_ns > _PLAUSIBLE_WRITE_NS else Trust.AS_LEFT
