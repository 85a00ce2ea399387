"""What a primary stores beside its log. Each backup's dirty map lies under a key of its own."""

import msgspec

from volrep.agent.replication.counters import Counter
from volrep.agent.replication.lineage import Lineage
from volrep.agent.replication.messages import Label
from volrep.agent.replication.past import Past
from volrep.agent.replication.primary.progress import ProgressRecord
from volrep.agent.store.disks import Fingerprint

STORE = "log"
STATE_KEY, MAP_PREFIX, PROBE_KEY = b"source", b"map/", b"probe"
ARCHIVE_PREFIX = "archive/"


class SourceState(msgspec.Struct, rename={"backups": "followers"}):
    """The durable state of a primary. When it was saved, the stored log was complete from `log_start` to `logged`.

    While `syncing`, the images may have lost pages without a GAP record to say so. `counters` are the heads', as
    of the last write before the save. `rot` is for `KnownRot`.
    """

    lineage: Lineage
    log_start: int = 0
    logged: int = 0
    backups: dict[str, ProgressRecord] = {}
    labels: list[Label] = []
    intent_serial: int = 0
    fingerprints: list[Fingerprint] = []
    time_ns: int = 0
    saved_at_ns: int = 0
    syncing: bool = False
    past: Past | None = None
    saves: int = 0
    counters: list[Counter] | None = []
    rot: dict[int, bytes] = {}

    def known_past(self) -> Past:
        return self.past or Past.of(self.lineage)
