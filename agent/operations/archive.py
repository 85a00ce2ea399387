"""`archive add` and `archive remove`, and the part that archives have in `status`, `wait` and `mark`."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator

import msgspec

from volrep.agent.archive.archiver import Archiver
from volrep.agent.archive.feed import FeedClosed
from volrep.agent.archive.stores import S3Access, read_url
from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.units import about_duration, spell_duration
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import LONG_SECONDS, Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import ArchiveReport, ArchiveSettings, GetArchives, Secrets, Volume

_EVERY_SECONDS, _KEEP_SECONDS, _SHORTEST_SECONDS = 10.0, 30 * 86400.0, 0.01
_POLL_SECONDS, _ANSWER_SECONDS = 0.1, 2.0


class Added(msgspec.Struct):
    """`writer` is another node that goes on writing the archive, for which this one stands by."""

    url: str
    is_new: bool
    writer: str | None
    every: str
    keep: str
    is_over_rpo: bool


class AddArchive(Request[Added], method="archive_add"):
    """Where the archive is set up here already, what is None stays as it is."""

    volume: str
    url: str
    key: bytes
    access: S3Access | None
    every_seconds: float | None
    keep_seconds: float | None
    force: bool
    new_base: bool


class RemoveArchive(Request[str], method="archive_remove"):
    volume: str


class AwaitArchive(Request[bool], method="await_archive"):
    """Until the archive has all that the node's copy has now."""

    volume_id: str
    seconds: float


class AwaitMarkable(Request[bool], method="await_markable"):
    """Until the archive could record a mark. False if it is in trouble, or takes longer than that."""

    volume_id: str
    seconds: float


class AwaitArchivedMark(Request[bool], method="await_archived_mark"):
    """The node's copy has passed the mark. False if the archive has missed it, or does not have it in time."""

    volume_id: str
    label: str
    offset: int
    seconds: float


def add(agent: Agent, call: Call, request: AddArchive) -> Added:
    volume, url = _with_copy(agent, request.volume), read_url(request.url)
    before = volume.archiving.settings or ArchiveSettings(url, _EVERY_SECONDS, _KEEP_SECONDS)
    every_seconds = before.every_seconds if request.every_seconds is None else request.every_seconds
    keep_seconds = before.keep_seconds if request.keep_seconds is None else request.keep_seconds
    if every_seconds < _SHORTEST_SECONDS:
        raise BadValue(f"--every must be at least {spell_duration(_SHORTEST_SECONDS)}. The default is 10s.")
    if keep_seconds < every_seconds:
        raise BadValue(f"--keep must be at least as long as --every, which is {spell_duration(every_seconds)}.")
    settings, secrets = ArchiveSettings(url, every_seconds, keep_seconds), Secrets(request.key, request.access)
    record = volume.archiving.add(call, settings, secrets, force=request.force, new_base=request.new_base)
    writer = None if record.author.node_id == agent.cluster.me else record.author.node
    is_over_rpo = every_seconds >= volume.descriptor.settings.rpo
    return Added(
        url, record.number == 0, writer, spell_duration(every_seconds), spell_duration(keep_seconds), is_over_rpo
    )


def remove(agent: Agent, _call: Call, request: RemoveArchive) -> str:
    descriptor, volume = agent.volumes.find(request.volume)
    if volume and (removed := volume.archiving.remove()):
        return removed.url
    others = agent.cluster.names_of(
        node for node, _ in _ask(agent, [descriptor], _ANSWER_SECONDS).get(descriptor.id, [])
    )
    raise BadValue(f"This node has no archive of {descriptor.name}." + f" Run the command on {others}." * bool(others))


def reports(agent: Agent, _call: Call, request: GetArchives) -> dict[str, ArchiveReport]:
    volumes = filter(None, map(agent.volumes.get, request.ids))
    return {volume.id: report for volume in volumes if (report := volume.archiving.report())}


def gather(agent: Agent, descriptors: Iterable[Descriptor], seconds: float) -> dict[str, list[ArchiveReport]]:
    """By volume id, the archives on those nodes that answer."""
    return {key: [report for _, report in found] for key, found in _ask(agent, descriptors, seconds).items()}


def writers_of(agent: Agent, descriptor: Descriptor) -> dict[str, ArchiveReport]:
    """By node, the archives that are not on standby."""
    found = _ask(agent, [descriptor], _ANSWER_SECONDS).get(descriptor.id, [])
    return {node: report for node, report in found if report.state != "standby" and node in descriptor.holders}


def await_all(agent: Agent, call: Call, descriptor: Descriptor, deadline: float) -> list[str]:
    """Returns the nodes whose archives have caught up. A node that goes on standby has left that to another."""
    done, waiting = list[str](), list(writers_of(agent, descriptor))
    while waiting:
        node, seconds = waiting.pop(0), max(0.0, deadline - time.monotonic())
        if agent.cluster.ask(node, AwaitArchive(descriptor.id, min(seconds, LONG_SECONDS)), LONG_SECONDS, call):
            done.append(node)
        else:
            waiting = [other for other in writers_of(agent, descriptor) if other not in (node, *done)]
    return list(map(agent.cluster.name_of, done))


def await_archive(agent: Agent, call: Call, request: AwaitArchive) -> bool:
    """False if the node turns out not to write it."""
    deadline = time.monotonic() + request.seconds
    archiver, ticket = None, 0
    while (volume := agent.volumes.get(request.volume_id)) and (report := volume.archiving.report()):
        if report.state == "standby":
            break
        if archiver is not volume.archiving.archiver:
            archiver = volume.archiving.archiver
            ticket = archiver.hurry() if archiver else 0
        if archiver and archiver.has_caught_up(ticket, _POLL_SECONDS):
            return True
        if not archiver or archiver.is_stopped:
            time.sleep(_POLL_SECONDS)
        call.progress(f"the archive on {report.node} is {report.state}")
        if time.monotonic() >= deadline:
            cause = report.error or report.warning or f"See `volrep status {volume.name}`."
            lag = about_duration(report.lag_seconds)
            raise VolrepError(f"Timed out: the archive {report.url} is {report.state}, {lag} behind. {cause}")
    return False


@contextlib.contextmanager
def expecting_mark(volume: Volume) -> Iterator[None]:
    """On the primary, from before `AwaitMarkable` until after `AwaitArchivedMark`."""
    with contextlib.ExitStack() as expecting:
        if archiver := volume.archiving.archiver:
            with contextlib.suppress(FeedClosed):
                expecting.enter_context(archiver.feed.expecting_mark())
        yield


def await_markable(agent: Agent, call: Call, request: AwaitMarkable) -> bool:
    archiver, deadline = _archiver(agent, request.volume_id), time.monotonic() + request.seconds
    while archiver and not archiver.feed.can_mark():
        if time.monotonic() >= deadline or not _await_round(call, archiver, deadline, archiver.feed.can_mark):
            return False
    return archiver is not None and not archiver.rival


def await_mark(agent: Agent, call: Call, request: AwaitArchivedMark) -> bool:
    if (archiver := _archiver(agent, request.volume_id)) is None:
        return False

    def is_recorded() -> bool:
        return archiver.feed.has_recorded(request.label, request.offset)

    _await_round(call, archiver, time.monotonic() + request.seconds, is_recorded)
    return is_recorded()


def _await_round(call: Call, archiver: Archiver, deadline: float, is_done: Callable[[], bool]) -> bool:
    """False if the archive runs into trouble first."""
    ticket, failures = archiver.hurry(), archiver.failures
    while not archiver.has_caught_up(ticket, _POLL_SECONDS) and not is_done():
        has_trouble = archiver.is_stopped or archiver.rival or archiver.obstacle or archiver.failures > failures
        if has_trouble or time.monotonic() >= deadline:
            return False
        call.progress("waiting for the archive")
    return True


def _archiver(agent: Agent, volume_id: str) -> Archiver | None:
    return volume.archiving.archiver if (volume := agent.volumes.get(volume_id)) else None


def _ask(agent: Agent, descriptors: Iterable[Descriptor], seconds: float) -> dict[str, list[tuple[str, ArchiveReport]]]:
    cluster, descriptors, found = agent.cluster, list(descriptors), dict[str, list[tuple[str, ArchiveReport]]]()
    nodes = [node for known in descriptors for node in known.nodes if node == cluster.me or cluster.is_online(node)]
    for node, told in cluster.ask_each(nodes, GetArchives([known.id for known in descriptors]), seconds).items():
        for key, report in told.items():
            found.setdefault(key, []).append((node, report))
    return found


def _with_copy(agent: Agent, name: str) -> Volume:
    descriptor, volume = agent.volumes.find(name)
    if volume is None or agent.cluster.me not in descriptor.holders:
        holders = agent.cluster.names_of(descriptor.holders)
        raise BadValue(f"This node has no copy of {descriptor.name} to archive. Run the command on {holders}.")
    return volume
