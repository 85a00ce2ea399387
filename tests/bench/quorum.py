"""Figures for docs/metadata.md. All but `threads` run the production core in simulated time.

Run: PYTHONPATH=tests python -m bench.quorum [PART...]
"""

import argparse
import itertools
import math
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path
from random import Random

from quorum.clusters import EmbeddedCluster, increment

from volrep.agent.quorum.context import Timing
from volrep.agent.quorum.systems import system_for

from simulation.quorum.world import Network, World


def names(count):
    return [f"n{number:02}" for number in range(count)]


def hits():
    world = World(names(8)).form({"x": b"1"})
    reader = world["n07"]
    world.sent.clear()
    world.wait(reader.read())
    print(f"first read: {world.sent['Renew'] + world.sent['Grant']} messages")
    world.sent.clear()
    answered = sum(reader.read().ended_at is not None for _ in range(1000))
    print(f"1000 more reads: {answered} answered at once, {world.sent.total()} messages")


def mean_response_ms(leases, own_record, think_seconds):
    """Each of eight nodes, 80 ms apart there and back, serves one client that writes its own record 5% of the time."""
    world = World(names(8), timing=Timing() if leases else Timing(lease_seconds=0)).form()
    world.network = Network(delay_seconds=0.04)
    seconds = {"read": [], "write": []}

    def request(node):
        kind = "write" if world.random.random() < 0.05 else "read"

        def done(call):
            if call.error:
                raise call.error
            seconds[kind].append(call.seconds)
            world.after(world.random.expovariate(1 / think_seconds), request, node)

        if kind == "write":
            node.swap(node.name, increment, 60, done)
        else:
            node.read(node.name if own_record else None, 60, done)

    for node in world.running:
        world.after(world.random.random(), request, node)
    world.run(3600, until=lambda: len(seconds["read"]) + len(seconds["write"]) >= 10_000)
    return [
        1000 * statistics.mean(each)
        for each in (seconds["read"], seconds["write"], [*itertools.chain(*seconds.values())])
    ]


def response():
    print("reads of     pause   with leases: read write mean   from a quorum: read write mean   ratio")
    for own_record, think_seconds in itertools.product((True, False), (0.01, 0.1, 0.5)):
        leased, asked = (mean_response_ms(leases, own_record, think_seconds) for leases in (True, False))
        figures = "   ".join(" ".join(f"{ms:7.1f}" for ms in each) for each in (leased, asked))
        scope = "own record " if own_record else "all records"
        print(f"{scope} {think_seconds:5} s   {figures}   {asked[2] / leased[2]:.1f}")


def messages():
    print("voters  agreeing  a majority would take  announcing  invalidating if all hold leases")
    for count in (9, 16, 25):
        world = World(names(count)).form()

        def per_write(leased, world=world):
            totals = Counter()
            for node in world.running:
                for reader in world.running if leased else ():
                    world.wait(reader.read())
                world.sent.clear()
                world.wait(node.swap("x", increment))
                world.run(0.01)
                totals += world.sent
            return {kind: sent / len(world.nodes) for kind, sent in totals.items()}

        quiet, leased = per_write(False), per_write(True)
        agreeing = sum(quiet[kind] for kind in ("Prepare", "Promise", "Accept", "Accepted"))
        invalidating = leased["Invalidate"] + leased["Invalidated"]
        print(f"{count:6} {agreeing:9.1f} {4 * (count // 2):22} {quiet['Commit']:11.1f} {invalidating:13.1f}")


def failures(count, ratio, steps):
    """The paper's model: each node fails at `ratio` times the rate of repair. Yields who is up, and for how long."""
    random, everyone = Random(count), names(count)
    live = set(everyone)
    for _ in range(steps):
        rates = [ratio if name in live else 1 for name in everyone]
        live ^= set(random.choices(everyone, rates))
        yield live, 1 / (ratio * len(live) + count - len(live))


def modelled_unavailability(count, ratio, steps):
    """Of the production quorum systems when regrouping is instant, and of a static grid of three rows."""
    voters = names(count)
    columns = [voters[at : at + 3] for at in range(0, count, 3)]
    systems = {}
    total = dynamic = static = 0.0
    outages, available = 0, True

    def system(size):
        if size not in systems:
            systems[size] = system_for(dict.fromkeys(map(str, range(size)), ""))
        return systems[size]

    for live, weight in failures(count, ratio, steps):
        total += weight
        was_available = available
        available = system(len(voters)).can_write({str(rank) for rank, voter in enumerate(voters) if voter in live})
        outages += was_available and not available
        if available:
            voters = [voter for voter in voters if voter in live] + sorted(live.difference(voters))
        else:
            dynamic += weight
        if not (any(map(live.issuperset, columns)) and not any(map(live.isdisjoint, columns))):
            static += weight
    return dynamic / total, outages, static / total


def protocol_unavailability(count, ratio, steps):
    """The same failures against the whole protocol, three seconds apart, each followed by a swap."""
    world = World(names(count)).form()
    total = refused = 0.0
    for live, weight in failures(count, ratio, steps):
        running = {node.name for node in world.running}
        world.kill(*running - live)
        world.revive(*live - running)
        world.run(3)
        total += weight
        call = world.running[0].swap("x", increment, timeout=2) if live else None
        world.run(2.1, until=lambda call=call: call is None or call.ended_at is not None)
        refused += weight * (call is None or call.error is not None)
    return refused / total


def availability():
    print("share of the time without a write quorum")
    print("voters  ratio  paper's bound  dynamic groups  outages  static grid  whole protocol")
    for count, ratio, steps in ((9, 0.2, 5_000_000), (9, 0.5, 1_000_000), (12, 0.5, 1_000_000), (9, 1.0, 1_000_000)):
        bound = (count * ratio**count + math.comb(count, 2) * ratio ** (count - 1)) / (1 + ratio) ** count
        dynamic, outages, static = modelled_unavailability(count, ratio, steps)
        protocol = f"{protocol_unavailability(count, ratio, 2000):15.1e}" if ratio == 1 else ""
        print(f"{count:6} {ratio:6} {bound:14.1e} {dynamic:15.1e} {outages:8} {static:12.1e} {protocol}")


def threads():
    """Eight real nodes with LMDB stores in this process, holding 300 records of 2 KB."""
    with tempfile.TemporaryDirectory() as folder:
        cluster = EmbeddedCluster(Path(folder))
        nodes = cluster.form("abcdefgh")
        for number in range(300):
            nodes[0].swap(f"volume/{number}", lambda old: bytes(2000), 10)
        swaps, spreads, reads = [], [], []
        for turn in range(200):
            began = time.perf_counter()
            value = nodes[turn % 8].swap("x", increment, 10)
            swaps.append(time.perf_counter() - began)
            while any(node.known().get("x") != value for node in nodes):
                time.sleep(0.0005)
            spreads.append(time.perf_counter() - began)
        for _ in range(2000):
            began = time.perf_counter()
            nodes[7].read(10)
            reads.append(time.perf_counter() - began)
        for label, seconds in (("swap", swaps), ("swap until known everywhere", spreads), ("read", reads)):
            print(f"{label}: median {1000 * statistics.median(seconds):.2f} ms, worst {1000 * max(seconds):.1f} ms")
        began = time.process_time()
        time.sleep(10)
        print(f"idle: {100 * (time.process_time() - began) / 10 / len(nodes):.2f}% of a core for each node")
        cluster.close()


def main():
    parts = {part.__name__: part for part in (hits, response, messages, availability, threads)}
    parser = argparse.ArgumentParser(description="Measure the metadata store.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - parts.keys():
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in chosen:
        print(f"== {name}")
        parts[name]()


if __name__ == "__main__":
    main()
