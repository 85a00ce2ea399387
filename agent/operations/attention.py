"""What `status` asks the operator to look at, each as a sentence with the next step.

Each warning has a kind, by which the `alert` hook follows it while its message changes. docs/monitoring.md lists them.
"""

from collections.abc import Iterator

from volrep.agent.base.groups import missing_group
from volrep.agent.base.units import about_duration, about_size
from volrep.agent.cluster import clones
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status_types import Concern, NodeStatus, VolumeStatus
from volrep.agent.volume.api import ArchiveReport, BackupReport, LocalReport, PrimaryReport


def of_node(agent: Agent, quorum: bool, nodes: list[NodeStatus]) -> Iterator[Concern]:
    cluster, volumes = agent.cluster, agent.volumes
    if cluster.me not in cluster.members.nodes:
        text = "This node was removed from the cluster. Stop it, or start it with --join and a new token."
        yield Concern("removed", text)
        return
    yield from (Concern("clone", text) for text in clones.warnings(cluster))
    if cluster.is_clone:
        return
    yield from (
        Concern("node-offline", f"Node {node.name} is offline.", node.name) for node in nodes if not node.online
    )
    if not quorum:
        general = "There is no quorum: nothing can be changed, and what is shown may be stale."
        yield Concern("no-quorum", trouble.explain() if (trouble := cluster.metadata.trouble()) else general)
    for name, descriptor in cluster.volumes.items():
        if cause := volumes.homeless.get(descriptor.id):
            text = f"This node cannot become a backup of {name}: {cause}. Free some space or replace the disk."
            yield Concern("cannot-back-up", text, name)
    yield from _hangs([*agent.watchdog.overdue(), *cluster.metadata.watchdog.overdue()])
    yield from (Concern("state-damaged", text) for text in volumes.unreadable.values())
    yield from (Concern(kind, text) for kind, text in agent.troubles.copy().items())


def of_this_copy(agent: Agent, descriptor: Descriptor, local: LocalReport | None) -> Iterator[Concern]:
    name = descriptor.name
    if local is None:
        if descriptor.primary == agent.cluster.me:
            text = f"This node has lost its record of the volume. Run `volrep failover {name}` on a backup."
            yield Concern("state-damaged", text)
        return
    yield from (Concern(kind, text) for kind, text in local.warnings)
    yield from _hangs(local.overdue)
    if (warning := missing_group(descriptor.settings.group)) and ("group", warning) not in local.warnings:
        yield Concern("group", warning)
    if local.is_removed:
        yield Concern("removed", "It was removed, and is served without a backup until its last user has gone.")
    if local.unconfirmed:
        text = "No peer has confirmed that this node is still primary. Another node may have taken over."
        yield Concern("unconfirmed", text)
    if local.was_bypassed:
        yield Concern(
            "foreign-write",
            "Something writes the image without going through volrep, by another link to it or from another mount "
            "namespace, so the backups are not kept in order. Use the device instead.",
        )
    if local.copy and local.copy.obstacle:
        yield Concern("cannot-take-over", f"This copy cannot take over: {local.copy.obstacle}.")
    if local.copy and local.copy.damaged_points:
        text = f"Some recovery points on this node are damaged. `volrep verify {name} --local` lists them."
        yield Concern("history-damaged", text)
    if local.copy and local.copy.is_touched:
        yield Concern("foreign-write", f"Another process has written this copy. Run `volrep verify {name} --repair`.")


def of_volume(descriptor: Descriptor, shown: VolumeStatus, report: PrimaryReport) -> Iterator[Concern]:
    name = descriptor.name
    yield from _of_primary(descriptor, shown, report)
    if not descriptor.backups and not shown.archives:
        step = (
            "Join a node with `volrep invite`." if descriptor.wants_backup else f"Use `volrep set {name} backups=NODE`."
        )
        yield Concern("no-backup", f"It has no backup. {step}")
    for backup in shown.backups if shown.serving else ():
        yield from _of_backup(descriptor, backup)
    for backup in shown.backups:
        if backup.damaged_bytes:
            text = (
                f"{about_size(backup.damaged_bytes)} of the copy on {backup.node} are damaged, so it takes over only "
                f"with --force. Check that node's disk, and run `volrep verify {name} --repair`."
            )
            yield Concern("backup-damaged", text, backup.node)
    if shown.diverged_bytes:
        yield Concern(
            "diverged",
            f"{about_size(shown.diverged_bytes)} that only this node had are set aside. "
            f"See them with `volrep export {name} FILE --diverged`, then `volrep discard {name}`.",
        )
    for kind, check in (("drill", shown.last_drill), ("verify", shown.last_verify)):
        if check and not check["passed"]:
            yield Concern(f"{kind}-failed", f"The last {kind} failed. Run `volrep {kind} {name}` to see why.")
    if (shown.last_scrub and not shown.last_scrub["passed"]) or (shown.scrub and shown.scrub.damaged_bytes):
        text = f"A scrub found differences that it could not repair. Run `volrep verify {name}` to see them."
        yield Concern("scrub-failed", text)
    if shown.serving and descriptor.settings.scrub and "scrub" in descriptor.stored_settings and not report.can_scrub:
        text = f"Its primary {shown.primary} runs a release that does not scrub. Upgrade that node."
        yield Concern("no-scrub", text)


def _of_primary(descriptor: Descriptor, shown: VolumeStatus, report: PrimaryReport) -> Iterator[Concern]:
    name, primary = descriptor.name, shown.primary
    if report.disk_has_failed:
        is_automatic = descriptor.settings.failover == "auto" and descriptor.current
        step = "A backup takes over by itself." if is_automatic else f"Run `volrep failover {name}` on a backup."
        yield Concern("disk-failed", f"The disk of its primary {primary} has failed ({report.trouble}). {step}")
    elif report.trouble:
        text = f"On its primary {primary}, {report.trouble}. Check that node's disks and their free space."
        yield Concern("disk-trouble", text)
    if report.unreadable_bytes and not report.disk_has_failed:
        yield Concern(
            "unreadable",
            f"{about_size(report.unreadable_bytes)} cannot be read on its primary {primary}, and no backup has "
            f"been able to supply that. Bring a backup up to date, or run `volrep verify {name} --repair`.",
        )
    if shown.waiting_for:
        yield Concern("waiting" if shown.serving else "not-serving", f"It is waiting for {shown.waiting_for}.")
    elif not shown.serving:
        text = f"Its primary {primary} is not serving. If it is lost, run `volrep failover {name}` on a backup."
        yield Concern("not-serving", text)


def _of_backup(descriptor: Descriptor, backup: BackupReport) -> Iterator[Concern]:
    settings, node, who = descriptor.settings, backup.node, f"Backup {backup.node}"
    if backup.state in ("offline", "failed"):
        yield Concern(
            f"backup-{backup.state}", f"{who} is {backup.state}: {str(backup.error).removesuffix('.')}.", node
        )
    elif not backup.promotable and backup.state != "streaming":  # or else its own copy says why
        yield Concern("backup-seeding", f"{who} cannot take over until it is seeded.", node)
    elif not backup.current and not backup.held_bytes and (settings.mode == "sync" or settings.failover == "auto"):
        yield Concern("backup-out-of-date", f"{who} is out of date, so it takes over only with --force.", node)
    if backup.promotable and backup.lag_seconds > settings.rpo:
        yield Concern(
            "backup-lag", f"{who} is {about_duration(backup.lag_seconds)} behind, which is over the rpo.", node
        )
    if backup.warning:
        yield Concern("backup-held" if backup.held_bytes else "backup-warning", f"{who}: {backup.warning}.", node)


def of_archives(descriptor: Descriptor, archives: list[ArchiveReport]) -> Iterator[Concern]:
    written = {archive.id for archive in archives if archive.state != "standby"}
    for archive in archives:
        node, who = archive.node, f"The archive {archive.url} on {archive.node}"
        if archive.error:
            yield Concern("archive-failed", f"{who} fails. {archive.error}", node)
        elif archive.state == "standby" and archive.id not in written:
            text = (
                f"{who} stands by for {archive.writer}, which gives no report of it. To go on from {node}, "
                "repeat `volrep archive add` there."
            )
            yield Concern("archive-unattended", text, node)
        elif archive.state == "seeding":
            yield Concern("archive-seeding", f"{who} protects nothing new until its base is uploaded.", node)
        elif archive.state == "starting":
            yield Concern("archive-failed", f"{who} has not been reached yet.", node)
        if archive.state != "seeding" and archive.lag_seconds > descriptor.settings.rpo:
            text = f"{who} is {about_duration(archive.lag_seconds)} behind, which is over the rpo."
            yield Concern("archive-lag", text, node)
        if archive.warning:
            yield Concern("archive-warning", f"{who}: {archive.warning}", node)


def of_heads(agent: Agent, descriptor: Descriptor) -> Iterator[Concern]:
    cluster, name, heads = agent.cluster, descriptor.name, agent.cluster.names_of(descriptor.heads)
    if descriptor.moving_to:
        yield Concern(
            "moving",
            f"It is open on {heads} for a move. If `volrep switchover --with` is no "
            f"longer running, run `volrep detach {name}` on the node that does not use it.",
        )
    if len(descriptor.heads) == 1 and not descriptor.is_direct and not cluster.is_online(descriptor.head_nodes[0]):
        yield Concern(
            "head-offline",
            f"Its only head {heads} is offline. "
            f"If that is lost, run `volrep attach {name} --force` on the node that is to use it.",
        )


def _hangs(overdue: list[tuple[str, float]]) -> Iterator[Concern]:
    step = "Check its disks. If they are sound, `volrep reload` restarts its agent."
    for activity, age in overdue:
        yield Concern("stalled", f"This node has been {activity} for {about_duration(age)}. {step}")
