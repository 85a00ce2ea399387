"""`doctor`, as the command line runs it: from the running node if there is one, otherwise from its files."""

import importlib.metadata
import os
import socket
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import msgspec

from volrep.agent.base.errors import NoAgent, VolrepError, describe
from volrep.agent.base.layout import Layout, damaged_file, read_json
from volrep.agent.base.units import about_duration
from volrep.agent.cluster.options import load_options
from volrep.agent.cluster.records import Member, Members
from volrep.agent.keeper.launch import is_running
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import parse_address
from volrep.agent.operations.doctor import claims, host
from volrep.agent.operations.doctor.boot_entries import check_entries
from volrep.agent.operations.doctor.findings import Finding
from volrep.agent.operations.doctor.images import Image, images_of
from volrep.agent.operations.doctor.space import check_space
from volrep.agent.operations.udev_rules import RULES_FOLDER
from volrep.agent.rpc.client import Session
from volrep.agent.volume.api import FILE, Home
from volrep.kernel_shim.mounts import FILESYSTEM, mounts

Json = dict[str, Any]

_ANSWER_SECONDS, _CONNECT_SECONDS, _SKEW_SECONDS = 10, 3, 2
_UDEV_CONTROL = Path("/run/udev/control")


def examine(layout: Layout, *, is_service: bool = False) -> Iterator[Finding]:
    yield host.check_kernel(os.uname().release)
    survey = status = None
    try:
        with Session(layout) as session:
            session.connection.settimeout(_ANSWER_SECONDS)
            survey, status = session.call("survey"), session.call("status")
    except VolrepError as error:
        if not isinstance(error, NoAgent) or is_running(layout):
            yield _failure("agent", "node", error)
            return
    able = survey["abilities"] if survey else host.abilities()
    yield from host.check_privileges(able)
    if able["mount"]:
        yield from host.check_namespace(survey["namespace"] if survey else host.mount_namespace())
    yield host.check_drill_tools()
    try:
        yield from _check_running(layout, survey, status) if survey and status else _check_stopped(layout)
        yield from host.check_hooks(layout)
        homes = [Home.load(path.parent) for path in layout.volumes.glob(f"*/{FILE}")]
        yield from check_space(layout, homes)
        yield from _check_images(layout, images_of(homes), is_running=bool(survey), is_service=is_service)
    except (VolrepError, OSError) as error:
        yield _failure("state", "state", error)


def judge_peer(peer: Json, version: str) -> Finding:
    subject, address = f"peer {peer['name']}", peer["address"]
    if not peer["online"]:
        detail = f"{address} does not answer ({peer['error'] or 'not connected yet'})."
        return Finding("peer", subject, "problem", detail, "Start it, and let its port through every firewall.")
    if peer["version"] != version:
        detail = f"{address} runs {peer['version'] or 'an unknown version'}, and this node {version}."
        return Finding("peer", subject, "warning", detail, "Upgrade the older one, then run `volrep reload` there.")
    if peer["skew_seconds"] > _SKEW_SECONDS:
        detail = f"Its clock is {about_duration(peer['skew_seconds'])} off, which shifts the times of recovery points."
        return Finding("peer", subject, "warning", detail, "Run NTP on both.")
    return Finding("peer", subject, "ok", f"{address} answers, and runs {version}.")


def _check_images(layout: Layout, images: Sequence[Image], *, is_running: bool, is_service: bool) -> Iterator[Finding]:
    found = [*claims.check_claims(images, is_running=is_running), *check_entries(images), *claims.check_lvm(images)]
    if _UDEV_CONTROL.exists():
        found += claims.check_rules(layout, images, RULES_FOLDER, is_service=is_service)
        found += claims.check_initramfs(images, RULES_FOLDER, Path(f"/boot/initrd.img-{os.uname().release}"))
    yield from dict.fromkeys(found)
    if images and not found:
        yield Finding("claim", "images", "ok", "Nothing else uses them, or is set to at boot.")


def _check_running(layout: Layout, survey: Json, status: Json) -> Iterator[Finding]:
    running, installed = survey["version"], importlib.metadata.version("volrep")
    if running == installed:
        yield Finding("agent", "node", "ok", f"{status['node']} runs volrep {running}.")
    else:
        detail = f"{status['node']} runs volrep {running}, and {installed} is installed."
        yield Finding("agent", "node", "warning", detail, "Run `volrep reload`.")
    yield from (judge_peer(peer, running) for peer in survey["peers"])
    if load_options(layout, {}).etcd:
        if not status["quorum"]:
            yield Finding("quorum", "quorum", "problem", "etcd takes no writes from this node.", "See `volrep status`.")
    elif not status["quorum"]:
        advice = "Bring the other nodes back. If they are gone for good, use `volrep node remove --force`."
        yield Finding("quorum", "quorum", "problem", "Too few nodes answer, so nothing can be changed.", advice)
    elif len(status["nodes"]) == 2:
        detail = "Of two nodes, only one is a quorum alone. A failover to the other needs --force."
        yield Finding("quorum", "quorum", "warning", detail, "Join a third with `volrep start --witness --join TOKEN`.")
    for volume in status["volumes"]:
        for text in volume["attention"]:
            step = None if "`" in text else f"See `volrep status {volume['name']}`."
            yield Finding("volume", volume["name"], "warning", text, step)


def _check_stopped(layout: Layout) -> Iterator[Finding]:
    options = load_options(layout, {})
    if not options.cluster:
        yield Finding("agent", "node", "ok", f"None has run in {layout.root} yet.")
        return
    yield Finding("agent", "node", "problem", f"{options.name} is not running.", "Run `volrep start`, or its service.")
    if dead := [m.target for m in mounts() if (m.filesystem, m.source) == (FILESYSTEM, layout.label)]:
        detail = f"The node was killed, and still covers {', '.join(dead)}."
        yield Finding("mounts", "mounts", "problem", detail, "`volrep start` or `volrep stop` clears that.")
    for option, address in (("--listen", options.listen), ("--metrics", options.metrics)):
        try:
            if address:
                endpoint.listen(parse_address(address), option).close()
        except VolrepError as error:
            yield _failure("port", "port", error)
    try:
        members = msgspec.convert(read_json(layout.members), Members).nodes.values()
    except msgspec.ValidationError:
        raise damaged_file(layout.members) from None
    with ThreadPoolExecutor(len(members) or 1) as pool:
        yield from pool.map(_knock, [member for member in members if member.name != options.name])


def _knock(member: Member) -> Finding:
    try:
        socket.create_connection(parse_address(member.address), _CONNECT_SECONDS).close()
    except OSError as error:
        return judge_peer(
            {"name": member.name, "address": member.address, "online": False, "error": describe(error)}, ""
        )
    detail = f"{member.address} takes connections. Its version shows once this node runs."
    return Finding("peer", f"peer {member.name}", "ok", detail)


def _failure(check: str, subject: str, error: Exception) -> Finding:
    """An error's last sentence is the next step."""
    cause, _, step = describe(error).rpartition(". ")
    return Finding(check, subject, "problem", f"{cause or step}.", step if cause else "Put that right.")
