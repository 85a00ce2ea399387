"""`verify --local`: checking this backup and its history against their checksums, with no other node."""

import time

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.verify import Difference, list_ranges
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request


class DamagedPoint(msgspec.Struct):
    time: str
    labels: list[str]


class VerifiedLocally(msgspec.Struct):
    """`unchecked_bytes` had no checksum yet, and have one now. `damaged_images` may hold `fallback` and `diverged`."""

    volume: str
    node: str
    passed: bool
    differences: list[Difference]
    damaged_points: list[DamagedPoint]
    damaged_images: list[str]
    size_bytes: int
    unchecked_bytes: int
    seconds: float


class VerifyLocally(Request[VerifiedLocally], method="verify_local"):
    volume: str


def verify_local(agent: Agent, call: Call, request: VerifyLocally) -> VerifiedLocally:
    volume, backup = agent.volumes.find_backup(request.volume, "verify --local")
    began, me = time.monotonic(), agent.options.name
    found = backup.scan(call)
    points = sorted(found.points, key=lambda point: point.time_ns)
    return VerifiedLocally(
        volume=volume.name,
        node=me,
        passed=not (found.damaged or found.unreadable or points or found.damaged_images),
        differences=list_ranges(found.damaged | found.unreadable, found.sizes, me, me),
        damaged_points=[DamagedPoint(iso_time(backup.clock.wall_ns(p.time_ns)), p.labels) for p in points],
        damaged_images=found.damaged_images,
        size_bytes=sum(found.sizes),
        unchecked_bytes=min(found.built_bytes, sum(found.sizes)),
        seconds=round(time.monotonic() - began, 3),
    )
