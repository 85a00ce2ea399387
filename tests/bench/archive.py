"""An archive in SeaweedFS on loopback: against restic, under pgbench, when idle, and after 10,000 points."""

import os
import random
import statistics
import time
from collections import Counter
from itertools import pairwise

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.keys import read_key
from volrep.agent.archive.records import PACKS
from volrep.agent.archive.stores import S3Access, open_store
from volrep.agent.base.clock import iso_time

from bench.measuring import timed
from bench.seeding import fill_half
from support import s3_server
from support.machine import GIB, KIB, MIB, allocated_bytes, eventually, run, sparse
from support.nodes import Lab
from support.postgres import Postgres
from support.s3_proxy import Proxy

_ROUNDS, _MANY_POINTS, _IDLE_SECONDS, _DAY_SECONDS = 3, 10_000, 65, 86400


class Archive:
    """Of the node's volume v, in a new bucket."""

    def __init__(self, lab, node, endpoint=s3_server.ENDPOINT):
        self.lab, self.node, self.url, self._key = lab, node, f"s3://{s3_server.new_bucket()}/v", lab.new_path()
        node.environment = s3_server.environment_for(endpoint, node.environment)

    def add(self, *options):
        self.node.volrep("archive", "add", "v", self.url, "--key-file", self._key, *options)
        self.node.wait()

    def catalog(self):
        access = S3Access(s3_server.REGION, s3_server.ENDPOINT, s3_server.ACCESS_KEY, s3_server.SECRET_KEY)
        return Catalog(open_store(self.url, access), read_key(self._key))

    def seconds_to(self, *words):
        return _measured(self.node.volrep, *words, "--key-file", self._key)

    def seconds_to_restore(self, *options):
        seconds = self.seconds_to("restore", self.url, copy := self.lab.new_path(), *options)
        if not options:
            run("cmp", self.node.frontend("file"), copy)
        copy.unlink()
        return seconds


def main():
    with s3_server.running_server():
        for part in (against_restic, under_pgbench, after_many_points):
            with Lab() as lab:
                part(lab, lab.node("a"))


def against_restic(lab, node):
    fill_half(lab, image := sparse(node.home / "v.img", GIB))
    node.volrep("add", "v", "--image", image)
    rounds = []
    for _ in range(_ROUNDS):
        bucket, archive, target = s3_server.new_bucket(), Archive(lab, node), lab.new_path()
        environment = s3_server.environment_for() | {"RESTIC_PASSWORD": "bench", "RESTIC_CACHE_DIR": lab.new_path()}

        def restic(*words, bucket=bucket, environment=environment):
            run("restic", "--repo", f"s3:{s3_server.ENDPOINT}/{bucket}", *words, env=environment, cwd=node.home)

        restic("init")
        seconds = [_measured(restic, "backup", image.name), _measured(archive.add)]
        seconds.append(_measured(restic, "restore", "latest", "--target", target))
        run("cmp", image, target / image.name)
        (target / image.name).unlink()
        rounds.append([*seconds, archive.seconds_to_restore()])
        node.volrep("archive", "remove", "v")
    stored = sum(listed.size_bytes for listed in archive.catalog().store.listing(PACKS))
    version = run("restic", "version").stdout.split()[1]
    print(f"{allocated_bytes(image) / MIB:.0f} MiB in use of 1024, {stored / MIB:.0f} MiB stored; restic {version}")
    for index, case in enumerate(("first upload", "restore")):
        theirs, ours = ([seconds[2 * index + side] for seconds in rounds] for side in range(2))
        ratio = statistics.median(t / o for t, o in zip(theirs, ours, strict=True))
        print(f"{case:12} {statistics.median(ours):5.2f} s, restic {statistics.median(theirs):5.2f} s: {ratio:.2f}x")


def under_pgbench(lab, node):
    proxy = lab.enter_context(Proxy())
    node.add(2 * GIB, wait=False)
    run("mkfs.ext4", "-qF", "-E", "lazy_itable_init=0,lazy_journal_init=0", node.frontend("device"))
    (folder := lab.new_path()).mkdir()
    run("mount", node.frontend("device"), folder)
    archive = Archive(lab, node, proxy.endpoint)
    try:
        with Postgres(lab, folder).running() as server:
            run(*server.pgbench("--initialize", "--quiet", "--scale=10"))
            server.ask("checkpoint")
            for every_seconds in (10, 1):
                archive.add("--every", f"{every_seconds}s")
                _load(archive, server, proxy, every_seconds)
    finally:
        eventually(lambda: run("umount", folder, check=False).returncode == 0)
    node.wait()
    proxy.requests.clear()
    time.sleep(_IDLE_SECONDS)
    print(f"idle for {_IDLE_SECONDS} s: {len(proxy.requests)} requests")


def _load(archive, server, proxy, every_seconds):
    """The lag is at its worst as a record reaches the store: it is then the age of the point before."""
    node, catalog, arrivals = archive.node, archive.catalog(), {}
    proxy.fault = lambda request: arrivals.update({request.path: time.time_ns()} if request.kind == "PUT" else {})
    proxy.requests.clear()
    first, written, began = catalog.newest_number(), node.volume()["written_bytes"], time.monotonic()
    for _ in range(6):
        run(*server.pgbench("--client=4", "--time=10"))
        server.ask("checkpoint")
    node.wait()
    seconds, written = time.monotonic() - began, node.volume()["written_bytes"] - written
    requests, listed = list(proxy.requests), [entry for entry in catalog.listing() if entry[0] >= first][::-1]
    path = archive.url.removeprefix("s3:/")
    lag = max(arrivals[f"{path}/{b.name}"] - catalog.record(a).point.time_ns for (a, _), (_, b) in pairwise(listed))
    stored, kinds = sum(request.body_bytes for request in requests), Counter(request.kind for request in requests)
    daily = ", ".join(f"{count * _DAY_SECONDS / seconds:,.0f} {kind}" for kind, count in kinds.most_common())
    print(
        f"pgbench, --every {every_seconds}s: at most {lag / 1e9:.1f} s behind; {written / MIB:.0f} MiB written, "
        f"{stored / MIB:.1f} MiB stored: {written / stored:.1f}x fewer bytes; for each day {daily}"
    )


def after_many_points(lab, node):
    fill_half(lab, image := sparse(node.home / "v.img", GIB))
    node.volrep("add", "v", "--image", image)
    archive, chance = Archive(lab, node), random.Random(0)
    archive.add("--every", "10ms")
    catalog, medians = archive.catalog(), []
    for count in (10, _MANY_POINTS):
        with open(node.frontend("file"), "r+b", buffering=0) as file:
            while (left := count - catalog.newest_sound()[1].point.number + _progress_records(catalog)) > 0:
                for _ in range(min(left, 1000)):
                    os.pwrite(file.fileno(), chance.randbytes(4 * KIB), chance.randrange(0, GIB // 2, 4 * KIB))
                    time.sleep(0.004)
        node.wait()
        medians.append(statistics.median(archive.seconds_to_restore() for _ in range(_ROUNDS)))
        listing = archive.seconds_to("archive", "points", archive.url)
        print(f"after {count:,} points: restore {medians[-1]:.2f} s, `archive points` {listing:.2f} s")
    times = [iso_time(catalog.record(number).point.time_ns) for number in range(1000, _MANY_POINTS, 1000)]
    slowest = max(archive.seconds_to_restore("--at", at) for at in times)
    print(f"{medians[1] / medians[0]:.2f}x as long; the slowest of every thousandth point {slowest / medians[0]:.2f}x")


def _progress_records(catalog):
    """Those of the first upload, which have no point."""
    return next(number for number in range(_MANY_POINTS) if catalog.record(number).point) - 1


def _measured(action, *arguments):
    run("sync")
    return timed(action, *arguments)
