"""All that operations may use of a volume.

`Volumes` finds a `Volume`. A change of its role is a command for `Volume.send`. Reading its data, and waiting for its
backups, go through the handle of the role that is open.
"""

from volrep.agent.replication.ranking import Copy, latest
from volrep.agent.volume.archiving import GetArchives, Secrets
from volrep.agent.volume.backup.handle import BackupHandle
from volrep.agent.volume.backup.takeover import check_current, find_later_copy, primary_holds, primary_serves
from volrep.agent.volume.calls import CopyOf, Serves
from volrep.agent.volume.frontends.readers import ViewBacking
from volrep.agent.volume.hooks import HOOKS
from volrep.agent.volume.image_transfer import Request as ImageRequest
from volrep.agent.volume.image_transfer import fetch as fetch_image
from volrep.agent.volume.images import inspect_image, path_to_remember
from volrep.agent.volume.kept_search import FormerHistories, FoundPoint, point_of
from volrep.agent.volume.lifecycle_terms import Grow, HandOver, Mark, MoveCopy, Phase, Prepare, Release, TakeOver
from volrep.agent.volume.local import FILE, ArchiveSettings, Home, own_image_names
from volrep.agent.volume.primary.findings import Findings, Outcome, Repair
from volrep.agent.volume.primary.handle import PrimaryHandle
from volrep.agent.volume.recognition import holds_image
from volrep.agent.volume.registry import Volumes
from volrep.agent.volume.reports import ArchiveReport, BackupReport, Check, LocalReport, PrimaryReport, RecoveryPoint
from volrep.agent.volume.restarts import announce as announce_restart
from volrep.agent.volume.volume import Volume, not_a_backup

__all__ = [
    "FILE",
    "HOOKS",
    "BackupHandle",
    "BackupReport",
    "Check",
    "Copy",
    "CopyOf",
    "Findings",
    "FormerHistories",
    "FoundPoint",
    "Grow",
    "HandOver",
    "Home",
    "ImageRequest",
    "LocalReport",
    "Mark",
    "MoveCopy",
    "Outcome",
    "Phase",
    "Prepare",
    "PrimaryHandle",
    "PrimaryReport",
    "RecoveryPoint",
    "Release",
    "Repair",
    "Serves",
    "TakeOver",
    "ViewBacking",
    "Volume",
    "Volumes",
    "announce_restart",
    "check_current",
    "fetch_image",
    "find_later_copy",
    "holds_image",
    "inspect_image",
    "latest",
    "not_a_backup",
    "own_image_names",
    "path_to_remember",
    "point_of",
    "primary_holds",
    "primary_serves",
]  # fmt: skip
__all__ += ["ArchiveReport", "ArchiveSettings", "GetArchives", "Secrets"]
