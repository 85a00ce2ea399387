"""Examining the blocks that a comparison has left in doubt, and repairing each in the way that fits.

    wrong is              repaired by                                                what is kept
    a backup, by proof    a write in place, of bytes that match its checksum         nothing
    the primary           a write through the stream, which reaches every backup     the old blocks, as files
    any other backup      a resync of those blocks, if the operator asked for it     its image, as a recovery point

`blame` says which is wrong.
"""

import contextlib
import functools
import time
from collections.abc import Mapping

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.replication.primary.blame import PRIMARY, Grade, Ruling, Version, judge
from volrep.agent.replication.primary.evidence import Evidence
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import NoSuchMethod
from volrep.agent.store.blocks import Blocks, bytes_in, freeze
from volrep.agent.volume.calls import FetchBlocks, RestoreBlocks
from volrep.agent.volume.primary import healing
from volrep.agent.volume.primary.findings import (
    ABSENCE_SECONDS,
    BackupAbsent,
    Findings,
    Outcome,
    Repair,
    await_streaming,
)
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.write_path import OldKeeper

_Versions = Mapping[int, Mapping[str, Version]]

_CALL_SECONDS = 120  # a disk may take long over a bad sector
_RETRY_SECONDS = 0.05
_UNFETCHED = Version(None, Grade.UNCHECKED)


class Examination:
    """`doubts` are by backup. One that goes missing is left out from then on, and noted in `outcome`."""

    def __init__(
        self, call: Call, primary: Primary, doubts: Mapping[str, Blocks], repair: Repair | None, outcome: Outcome
    ) -> None:
        self._call, self._primary, self._doubts, self._repair, self._outcome = call, primary, doubts, repair, outcome
        self._name, self._findings = primary.descriptor.name, Findings()
        trusted = repair.trusted if repair else None
        self._trusted = PRIMARY if trusted == primary.cluster.me else trusted
        self._released, self._must_keep = set[str](), set[str]()
        self._to_resync = {node: Blocks() for node in doubts}
        self._in_doubt = Blocks().union(*doubts.values())

    def run(self) -> Findings:
        done_bytes = 0
        for blocks in healing.in_portions(self._in_doubt):
            self._call.progress("examining what differs", done_bytes, bytes_in(self._in_doubt))
            self._examine(blocks)
            done_bytes += bytes_in(blocks)
            time.sleep(max(0.0, self._primary.shared.pacer.reserve(bytes_in(blocks)) - time.monotonic()))
        self._resync()
        return self._findings

    @property
    def _present(self) -> list[str]:
        return [node for node in self._doubts if node not in self._outcome.absent]

    def _examine(self, blocks: Blocks) -> None:
        """Tries until every copy can be brought to one position, which a resync or a flood of writes may prevent."""
        refused_since: dict[str, float] = {}
        while True:
            for node in self._present:
                try:
                    await_streaming(self._call, self._primary, node)
                except BackupAbsent as cause:
                    self._outcome.absent[node] = str(cause)
            if not self._present:
                return None
            with healing.gathered(self._primary, blocks) as evidence:
                self._gather(evidence, refused_since)
                if {*evidence.nodes} >= {PRIMARY, *self._present} - self._released:
                    return self._settle(evidence)
            self._call.check()
            time.sleep(_RETRY_SECONDS)

    def _gather(self, evidence: Evidence, refused_since: dict[str, float]) -> None:
        primary = self._primary
        request = FetchBlocks(primary.descriptor.id, freeze(evidence.batch.blocks))
        for node in [node for node in self._present if node not in self._released]:
            try:
                evidence.add_backup(node, primary.cluster.ask(node, request, _CALL_SECONDS))
                refused_since.pop(node, None)
            except NoSuchMethod:
                self._released.add(node)
            except VolrepError as error:
                if time.monotonic() - refused_since.setdefault(node, time.monotonic()) > ABSENCE_SECONDS:
                    self._outcome.absent[node] = str(error).rstrip(".")
        evidence.read_primary()
        primary.look_for_bypass()
        evidence.bring_up_to_date()

    def _versions(self, evidence: Evidence, block: int) -> dict[str, Version]:
        """Of a backup of an earlier release, all that is known is whether it differed."""
        differing = [node for node in self._present if node in self._released and block in self._doubts[node]]
        return evidence.versions(block) | dict.fromkeys(differing, _UNFETCHED)

    def _settle(self, evidence: Evidence) -> None:
        versions = {block: self._versions(evidence, block) for block in evidence.extents}
        rulings = {block: judge(found, self._trusted, evidence.cached(block)) for block, found in versions.items()}
        for block, ruling in rulings.items():
            for node in sorted(ruling.differing):
                self._findings.add(node, self._blamed(node, ruling), block)
        rotten = {
            block: (ours, ruling.right)
            for block, ruling in rulings.items()
            if PRIMARY in ruling.wrong and ruling.right and (ours := versions[block][PRIMARY].data)
        }
        if self._primary.source.rot.note(rotten):  # before the repair, which makes their regions suspect
            self._primary.save_if_possible()
        if self._repair and self._trusted is not None and self._trusted not in evidence.nodes:
            self._outcome.obstacle = (
                f"Nothing can be taken from {self._primary.cluster.name_of(self._trusted)}, which is away or runs an "
                "earlier release. Try again when it streams, and is upgraded."
            )
        elif self._repair:
            self._call.check()
            self._put_right(evidence, versions, rulings, self._repair)

    def _put_right(
        self, evidence: Evidence, versions: _Versions, rulings: Mapping[int, Ruling], repair: Repair
    ) -> None:
        """The backups first, or the write that heals the primary would put their damage into their history."""
        backups = [node for node in evidence.nodes if node != PRIMARY]
        restored = {node: self._restore(node, evidence, versions, rulings) for node in backups}
        self._heal_primary(evidence, versions, rulings, repair)
        for block, ruling in rulings.items():
            for node in sorted(ruling.differing):
                if block not in restored.get(node, ()) and self._may_resync(node, versions[block], ruling, repair):
                    self._to_resync[node].add(block)
                    if versions[block][node].grade is not Grade.DAMAGED:
                        self._must_keep.add(node)

    def _restore(self, node: str, evidence: Evidence, versions: _Versions, rulings: Mapping[int, Ruling]) -> Blocks:
        """The backup takes only what matches its checksums, so the primary's block may be offered without proof."""
        offered = {
            block: data
            for block, found in versions.items()
            if found[node].grade is Grade.DAMAGED and (data := rulings[block].right or found[PRIMARY].data)
        }
        if offered:
            patch = evidence.patch_of(offered)
            request = RestoreBlocks(self._primary.descriptor.id, patch.table, bytes(patch.data))
            with contextlib.suppress(VolrepError):
                return Blocks(self._primary.cluster.ask(node, request, _CALL_SECONDS))
        return Blocks()

    def _blamed(self, node: str, ruling: Ruling) -> str | None:
        """Where both are wrong, it is the one that applications read."""
        if PRIMARY in ruling.wrong:
            return self._primary.cluster.me
        return node if node in ruling.wrong else None

    def _may_resync(self, node: str, versions: Mapping[str, Version], ruling: Ruling, repair: Repair) -> bool:
        if ruling.is_disputed:
            self._outcome.obstacle = (
                "Backups that each match their checksums disagree, as after one was seeded from a damaged block. "
                f"Say which copy is right with `volrep verify {self._name} --repair --trust NODE`."
            )
        elif PRIMARY in ruling.wrong and not ruling.right:
            self._outcome.obstacle = (
                "No copy of those blocks is known to be sound. Write them again, as by restoring the files that lie "
                f"there, or accept the primary's with `volrep verify {self._name} --repair --trust NODE`."
            )
        is_proven = ruling.right is not None and versions[node].grade is Grade.DAMAGED
        return not ruling.is_disputed and PRIMARY not in ruling.wrong and (repair.is_by_operator or is_proven)

    def _heal_primary(
        self, evidence: Evidence, versions: _Versions, rulings: Mapping[int, Ruling], repair: Repair
    ) -> None:
        primary, outcome = self._primary, self._outcome
        blocks = Blocks([block for block, ruling in rulings.items() if PRIMARY in ruling.wrong and ruling.right])
        if repair.most_bytes is not None and bytes_in(self._in_doubt) > repair.most_bytes:
            outcome.obstacle = "So much differs that it may have been written on purpose, behind volrep's back."
            blocks = Blocks([block for block in blocks if versions[block][PRIMARY].data is None])
        if not blocks:
            return
        try:
            primary.rewrite(evidence.patch_of({}), 0, sync=False)  # nothing is kept if the keeper is too old
            self._keep(evidence, {block: versions[block] for block in blocks}, rulings)
            healing.rewrite(primary, evidence, blocks, functools.partial(self._right, evidence), sync=True)
        except OldKeeper as error:
            outcome.obstacle = str(error)
        except OSError as error:
            outcome.obstacle = (
                f"The primary could not keep its old blocks, or write the new ones ({describe(error)}). "
                "Check its disks and their free space."
            )

    def _right(self, evidence: Evidence, block: int) -> bytes | None:
        """None once a write has put the primary right, or the copies that the ruling rested on are lost."""
        if not {*evidence.nodes} >= {*self._present} - self._released:
            return None
        ruling = judge(self._versions(evidence, block), self._trusted, evidence.cached(block))
        return ruling.right if PRIMARY in ruling.wrong else None

    def _keep(self, evidence: Evidence, versions: _Versions, rulings: Mapping[int, Ruling]) -> None:
        """Whatever the write to the primary will replace on any node, except a backup's damaged blocks."""
        cluster, lost = self._primary.cluster, dict[str, dict[int, bytes]]()
        for block, found in versions.items():
            for node, version in found.items():
                is_worthless = node != PRIMARY and version.grade is Grade.DAMAGED
                if version.data and not is_worthless and node in rulings[block].wrong:
                    lost.setdefault(cluster.name_of(node or cluster.me), {})[block] = version.data
        if lost:
            patches = {name: evidence.patch_of(blocks) for name, blocks in lost.items()}
            self._outcome.kept_in = self._primary.keep_replaced(patches)

    def _resync(self) -> None:
        primary = self._primary
        if self._trusted == PRIMARY and any(self._to_resync.values()):
            primary.drop_cache()  # a resync reads through it
        for node, blocks in self._to_resync.items():
            if blocks and (uplink := primary.uplinks.get(node)):
                self._call.check()
                primary.look_for_bypass()  # or the repair would carry a foreign write to the backup
                with primary.source.lock:
                    uplink.progress.fall_back(0, primary.ring.now_ns(), dirty=blocks)
                    uplink.progress.record.keeps_point |= node in self._must_keep
                primary.ring.poke()
