"""What `status` asks the operator to look at, each as a sentence with the next step."""

from volrep.agent.base.groups import missing_group
from volrep.agent.base.units import about_duration, about_size
from volrep.agent.cluster import clones
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status_types import NodeStatus, VolumeStatus
from volrep.agent.volume.api import ArchiveReport, LocalReport, PrimaryReport


def of_node(agent: Agent, quorum: bool, nodes: list[NodeStatus]) -> list[str]:
    cluster, volumes = agent.cluster, agent.volumes
    if cluster.me not in cluster.members.nodes:
        return ["This node was removed from the cluster. Stop it, or start it with --join and a new token."]
    found = clones.warnings(cluster)
    if cluster.is_clone:
        return found
    found += [f"Node {member.name} is offline." for member in nodes if not member.online]
    if not quorum:
        general = "There is no quorum: nothing can be changed, and what is shown may be stale."
        found.append(trouble.explain() if (trouble := cluster.metadata.trouble()) else general)
    for name, descriptor in cluster.volumes.items():
        if cause := volumes.homeless.get(descriptor.id):
            found.append(f"This node cannot become a backup of {name}: {cause}. Free some space or replace the disk.")
    found += _hangs([*agent.watchdog.overdue(), *cluster.metadata.watchdog.overdue()])
    return [*found, *volumes.unreadable.values(), *agent.troubles.values()]


def of_this_copy(agent: Agent, descriptor: Descriptor, local: LocalReport | None) -> list[str]:
    name = descriptor.name
    if local is None:
        is_lost = descriptor.primary == agent.cluster.me
        return (
            [f"This node has lost its record of the volume. Run `volrep failover {name}` on a backup."]
            if is_lost
            else []
        )
    found = [*local.warnings, *_hangs(local.overdue)]
    if (warning := missing_group(descriptor.settings.group)) and warning not in found:
        found.append(warning)
    if local.is_removed:
        found.append("It was removed, and is served without a backup until its last user has gone.")
    if local.unconfirmed:
        found.append("No peer has confirmed that this node is still primary. Another node may have taken over.")
    if local.was_bypassed:
        found.append(
            "Something writes the image without going through volrep, by another link to it or from another mount "
            "namespace, so the backups are not kept in order. Use the device instead."
        )
    if local.copy and local.copy.obstacle:
        found.append(f"This copy cannot take over: {local.copy.obstacle}.")
    if local.copy and local.copy.damaged_points:
        found.append(f"Some recovery points on this node are damaged. `volrep verify {name} --local` lists them.")
    if local.copy and local.copy.is_touched:
        found.append(f"Another process has written this copy. Run `volrep verify {name} --repair`.")
    return found


def of_volume(descriptor: Descriptor, shown: VolumeStatus, report: PrimaryReport) -> list[str]:
    name, settings, found = descriptor.name, descriptor.settings, []
    if report.disk_has_failed:
        step = (
            "A backup takes over by itself."
            if settings.failover == "auto" and descriptor.current
            else (f"Run `volrep failover {name}` on a backup.")
        )
        found.append(f"The disk of its primary {shown.primary} has failed ({report.trouble}). {step}")
    elif report.trouble:
        found.append(f"On its primary {shown.primary}, {report.trouble}. Check that node's disks and their free space.")
    if report.unreadable_bytes and not report.disk_has_failed:
        found.append(
            f"{about_size(report.unreadable_bytes)} cannot be read on its primary {shown.primary}, and no backup has "
            f"been able to supply that. Bring a backup up to date, or run `volrep verify {name} --repair`."
        )
    if shown.waiting_for:
        found.append(f"It is waiting for {shown.waiting_for}.")
    elif not shown.serving:
        found.append(
            f"Its primary {shown.primary} is not serving. If it is lost, run `volrep failover {name}` on a backup."
        )
    if not descriptor.backups and not shown.archives:
        step = (
            "Join a node with `volrep invite`." if descriptor.wants_backup else f"Use `volrep set {name} backups=NODE`."
        )
        found.append(f"It has no backup. {step}")
    for backup in shown.backups if shown.serving else ():
        who = f"Backup {backup.node}"
        if backup.state in ("offline", "failed"):
            found.append(f"{who} is {backup.state}: {str(backup.error).removesuffix('.')}.")
        elif not backup.promotable and backup.state != "streaming":  # or else its own copy says why
            found.append(f"{who} cannot take over until it is seeded.")
        elif not backup.current and not backup.held_bytes and (settings.mode == "sync" or settings.failover == "auto"):
            found.append(f"{who} is out of date, so it takes over only with --force.")
        if backup.promotable and backup.lag_seconds > settings.rpo:
            found.append(f"{who} is {about_duration(backup.lag_seconds)} behind, which is over the rpo.")
        if backup.warning:
            found.append(f"{who}: {backup.warning}.")
    found += [
        f"{about_size(backup.damaged_bytes)} of the copy on {backup.node} are damaged, so it takes over only with "
        f"--force. Check that node's disk, and run `volrep verify {name} --repair`."
        for backup in shown.backups
        if backup.damaged_bytes
    ]
    if shown.diverged_bytes:
        found.append(
            f"{about_size(shown.diverged_bytes)} that only this node had are set aside. "
            f"See them with `volrep export {name} FILE --diverged`, then `volrep discard {name}`."
        )
    for kind, check in (("drill", shown.last_drill), ("verify", shown.last_verify)):
        if check and not check["passed"]:
            found.append(f"The last {kind} failed. Run `volrep {kind} {name}` to see why.")
    if (shown.last_scrub and not shown.last_scrub["passed"]) or (shown.scrub and shown.scrub.damaged_bytes):
        found.append(f"A scrub found differences that it could not repair. Run `volrep verify {name}` to see them.")
    if shown.serving and settings.scrub and "scrub" in descriptor.stored_settings and not report.can_scrub:
        found.append(f"Its primary {shown.primary} runs a release that does not scrub. Upgrade that node.")
    return found


def of_archives(descriptor: Descriptor, archives: list[ArchiveReport]) -> list[str]:
    found, written = [], {archive.id for archive in archives if archive.state != "standby"}
    for archive in archives:
        who = f"The archive {archive.url} on {archive.node}"
        if archive.error:
            found.append(f"{who} fails. {archive.error}")
        elif archive.state == "standby" and archive.id not in written:
            found.append(
                f"{who} stands by for {archive.writer}, which gives no report of it. To go on from {archive.node}, "
                "repeat `volrep archive add` there."
            )
        elif archive.state == "seeding":
            found.append(f"{who} protects nothing new until its base is uploaded.")
        elif archive.state == "starting":
            found.append(f"{who} has not been reached yet.")
        if archive.state != "seeding" and archive.lag_seconds > descriptor.settings.rpo:
            found.append(f"{who} is {about_duration(archive.lag_seconds)} behind, which is over the rpo.")
        if archive.warning:
            found.append(f"{who}: {archive.warning}")
    return found


def of_heads(agent: Agent, descriptor: Descriptor) -> list[str]:
    cluster, name, found = agent.cluster, descriptor.name, []
    if descriptor.moving_to:
        found.append(
            f"It is open on {cluster.names_of(descriptor.heads)} for a move. If `volrep switchover --with` is no "
            f"longer running, run `volrep detach {name}` on the node that does not use it."
        )
    if len(descriptor.heads) == 1 and not descriptor.is_direct and not cluster.is_online(descriptor.head_nodes[0]):
        found.append(
            f"Its only head {cluster.names_of(descriptor.heads)} is offline. "
            f"If that is lost, run `volrep attach {name} --force` on the node that is to use it."
        )
    return found


def _hangs(overdue: list[tuple[str, float]]) -> list[str]:
    step = "Check its disks. If they are sound, `volrep reload` restarts its agent."
    return [f"This node has been {activity} for {about_duration(age)}. {step}" for activity, age in overdue]
