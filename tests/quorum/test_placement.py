"""Placement: the paper's examples, and the promises that hold for any cluster."""

import dataclasses
import json
import math
import random
from collections import Counter

import msgspec
import pytest

from volrep.agent.base.errors import BadValue
from volrep.agent.placement.choosing import choose_backups, reader_columns
from volrep.agent.placement.grid import columns_of, lay_out, sh_map
from volrep.agent.placement.plan import Plan, plan
from volrep.agent.placement.shares import Host, Placed, Shares
from volrep.cli.plan_text import render_plan

from bench.placement import column_loads, distinct_map, draw_servers, random_map, read_loads, worst_overload

MIB = 1 << 20
FIGURE_4 = ["ABD", "CDD", "BDB", "CDE"]
SEEDS = range(200)


def fill(hosts, count, primary="a", copies=2):
    volumes = []
    for number in range(count):
        volumes.append(Placed(f"v{number}", primary, tuple(choose_backups(hosts, volumes, primary, copies, MIB)), MIB))
    return volumes


def held(volumes):
    return Counter(name for volume in volumes for name in volume.backups)


def any_cluster(seed):
    """Hosts of any capacity, and volumes whose backups were named at random, some on former members."""
    rng = random.Random(seed)
    capacities = rng.choice([[1], [0, 1, 3], [1, 1.9, 7.3], [0, 1, 4e12], [5e-324, 1, 1.7e308]])
    sites = rng.choice([[""], ["", "x"], ["x", "y", "z"], list("stuvwxyz")])
    hosts = [Host(f"n{number}", rng.choice(capacities), rng.choice(sites)) for number in range(rng.randint(1, 10))]
    names = [host.name for host in hosts] + ["gone"]
    volumes = []
    for number in range(rng.randint(0, 12)):
        primary, *backups = rng.sample(names, rng.randint(1, min(5, len(names))))
        volumes.append(Placed(f"v{number}", primary, tuple(backups), rng.choice([0, 1, MIB, 7 * MIB, 1 << 50])))
    return hosts, volumes


def after(volumes, moves):
    targets = {(move.volume, move.from_node): move.to_node for move in moves}
    return [dataclasses.replace(v, backups=tuple(targets.get((v.name, b), b) for b in v.backups)) for v in volumes]


def assert_spread_over_sites(hosts, primary, backups):
    """No backup could go to a site with fewer backups, or leave the primary's site for one just as empty."""
    site_of = {host.name: host.site for host in hosts}
    spare = [host.site for host in hosts if host.capacity and host.name not in (primary, *backups)]
    for name in backups if spare else ():
        others = Counter(site_of[other] for other in backups if other != name)
        rank = {site: (others[site], site == site_of.get(primary)) for site in site_of.values()}
        assert rank[site_of[name]] <= min(rank[site] for site in spare)


def test_example_8_1():
    servers = {"A": 5, "B": 4, "C": 3, "D": 5, "E": 3, "F": 2, "G": 1, "H": 1}
    assert ["".join(row) for row in sh_map(servers, 6)] == ["GHFFCC", "BBEEEC", "BBAAAA", "DDDDDA"]


def test_sh_map_leaves_the_remainder_at_the_end_of_the_snake():
    assert sh_map({"A": 3, "B": 1}, 3) == [["B", "A", "A"], [None, None, "A"]]


def test_equation_7_weighs_columns_by_a_servers_cells():
    expected = [(1 + 1 / 3 + 1) / 5, (1 / 3 + 3 / 5) / 5, (1 / 3 + 2 / 5 + 1) / 5]
    assert column_loads(FIGURE_4, weighted=True) == pytest.approx(expected)


def test_equation_8_weighs_a_servers_columns_alike():
    expected = [(1 + 1 / 3 + 1) / 5, (1 / 3 + 1 / 2) / 5, (1 / 3 + 1 / 2 + 1) / 5]
    assert column_loads(FIGURE_4) == pytest.approx(expected)


def test_example_3_1_loads_every_server_alike():
    assert read_loads(["AB", "CD"]) == pytest.approx(dict.fromkeys("ABCD", 1 / 4))


@pytest.mark.parametrize("width", [10, 20])
def test_both_snake_mappings_beat_random_mapping(width):
    rng = random.Random(width)
    populations = [draw_servers(rng, 200) for _ in range(10)]

    def overload(mapping):
        return sum(worst_overload(read_loads(mapping(servers, width)), servers) for servers in populations)

    assert max(overload(sh_map), overload(distinct_map)) < overload(lambda *shape: random_map(*shape, rng))


def test_copies_follow_capacity():
    hosts = [Host(name, capacity) for name, capacity in zip("abcde", [1, 1, 1, 3, 3], strict=True)]
    assert held(fill(hosts, 16)) == {"b": 4, "c": 4, "d": 12, "e": 12}


def test_only_the_ratios_of_capacities_matter():
    weights = {"a": 1, "b": 1, "c": 1.5, "d": 2.5}
    for scale in 1, 4e12:
        hosts = [Host(name, weight * scale) for name, weight in weights.items()]
        assert held(fill(hosts, 20, copies=1)) == {"b": 4, "c": 6, "d": 10}


def test_a_huge_node_holds_one_copy_of_each_and_the_rest_share_the_other():
    assert held(fill([Host("a", 1), Host("b", 1), Host("c", 3), Host("d", 4e12)], 8)) == {"b": 2, "c": 6, "d": 8}


def test_balance_is_in_bytes():
    hosts = [Host(name, 1) for name in "abc"]
    volumes = [Placed("big", "a", ("b",), 9 * MIB), *(Placed(f"v{n}", "a", ("c",), MIB) for n in range(3))]
    assert choose_backups(hosts, volumes, "a", 1, MIB) == ["c"]


def test_sites_outrank_capacity():
    hosts = [Host("a", 9, "x"), Host("b", 9, "x"), Host("c", 9, "y"), Host("d", 9, "y"), Host("e", 1, "z")]
    assert held(fill(hosts, 4, copies=2)) == {"c": 2, "d": 2, "e": 4}
    assert held(fill(hosts, 4, copies=3)) == {"b": 4, "c": 2, "d": 2, "e": 4}


def test_an_impossible_request_counts_the_missing_nodes():
    with pytest.raises(BadValue, match=r"2 nodes missing.*volrep invite.*--capacity.*--copies 1"):
        choose_backups([Host("a", 1), Host("b", 1), Host("c", 0)], [], "a", 3, MIB)


@pytest.mark.parametrize(("capacity", "copies"), [(-1, 1), (math.nan, 1), (math.inf, 1), (1, -1)])
def test_bad_numbers_are_refused(capacity, copies):
    with pytest.raises(BadValue):
        choose_backups([Host("a", 1), Host("b", 1), Host("c", capacity)], [], "a", copies, MIB)


def test_every_row_is_a_valid_set_of_backups():
    for seed in SEEDS:
        hosts, volumes = any_cluster(seed)
        eligible = {host.name for host in hosts if host.capacity} - {"n0"}
        for copies in range(1, len(eligible) + 1):
            rows = lay_out(Shares(hosts).quotas("n0", copies))
            assert sum(row.share_ratio for row in rows) == pytest.approx(1), seed
            for row in rows:
                assert len(row.nodes) == len(eligible.intersection(row.nodes)) == copies, seed
                assert_spread_over_sites(hosts, "n0", row.nodes)
            assert choose_backups(hosts, volumes, "n0", copies, MIB) in [sorted(row.nodes) for row in rows], seed


def test_placed_volumes_keep_every_node_within_two_volumes_of_its_ideal():
    for seed in range(40):
        hosts, _ = any_cluster(seed)
        volumes = fill(hosts, 40, "n0", min(3, Shares(hosts).most_copies("n0")))
        assert all(abs(node.backup_bytes - node.ideal_bytes) <= 2 * MIB for node in plan(hosts, volumes).nodes), seed


def test_the_order_of_arguments_does_not_matter():
    for seed in SEEDS:
        hosts, volumes = any_cluster(seed)
        copies = Shares(hosts).most_copies("n0") // 2
        forwards, backwards = (hosts, volumes), (hosts[::-1], volumes[::-1])
        assert choose_backups(*forwards, "n0", copies, MIB) == choose_backups(*backwards, "n0", copies, MIB), seed
        assert plan(*forwards) == plan(*backwards), seed


def test_readers_ask_the_grids_columns_and_then_the_primary():
    hosts = [Host(name, 1) for name in "abcdefg"]
    columns = sorted(map(sorted, columns_of(lay_out(Shares(hosts).quotas("a", 2)))))
    firsts = set()
    for volume in fill(hosts, 12):
        *groups, last = reader_columns(hosts, volume)
        assert (sorted(map(sorted, groups)), last) == (columns, ["a"])
        firsts.add(frozenset(groups[0]))
    assert len(firsts) == 2


def test_reader_columns_find_every_backup_wherever_it_is():
    for seed in SEEDS:
        hosts, volumes = any_cluster(seed)
        for volume in volumes:
            holders = {volume.primary, *volume.backups}
            groups = reader_columns(hosts, volume)
            assert all(group[0] in holders and len(set(group)) == len(group) for group in groups), seed
            assert holders <= set().union(*groups), seed


def test_the_cost_of_a_loss():
    hosts = [Host("a", 1, "x"), Host("b", 1, "x"), Host("c", 1, "y")]
    report = plan(hosts, [Placed("near", "a", ("b", "gone"), 1), Placed("wide", "a", ("b", "c"), 10)])
    a, _, c = (msgspec.structs.astuple(node.loss) for node in report.nodes)
    assert a == ([], ["near", "wide"], ["near"], 11)
    assert c == ([], [], [], 10)
    assert msgspec.structs.astuple(report.sites[0].loss) == (["near"], ["wide"], ["wide"], 20)


def test_a_new_node_draws_its_share_and_nothing_else_moves():
    hosts = [Host(name, 1) for name in "abcd"]
    volumes = fill(hosts, 12)
    assert plan(hosts, volumes).rebalance.moves == []
    rebalance = plan([*hosts, Host("e", 1)], volumes).rebalance
    assert held(after(volumes, rebalance.moves)) == dict.fromkeys("bcde", 6)
    assert rebalance.moved_bytes == 6 * MIB


@pytest.mark.parametrize(("backup", "reason"), [("gone", "departed"), ("z", "zero-capacity"), ("b", "site")])
def test_a_move_gives_its_reason(backup, reason):
    hosts = [Host("a", 1, "x"), Host("b", 1, "x"), Host("c", 1, "y"), Host("z", 0, "y")]
    (move,) = plan(hosts, [Placed("v", "a", (backup,), MIB)]).rebalance.moves
    assert (move.from_node, move.to_node, move.reason) == (backup, "c", reason)


def test_a_rebalance_is_valid_and_final():
    for seed in SEEDS:
        hosts, volumes = any_cluster(seed)
        moved = after(volumes, plan(hosts, volumes).rebalance.moves)
        for volume in moved:
            assert len({volume.primary, *volume.backups}) == 1 + len(volume.backups), seed
            assert_spread_over_sites(hosts, volume.primary, volume.backups)
        assert plan(hosts, moved).rebalance.moves == [], seed


def test_the_json_keeps_its_field_names():
    report = plan([Host("a", 0), Host("b", 2, "x")], [Placed("v", "a", ("gone",), 8)])
    harmless = {"lost_volumes": [], "failover_volumes": [], "unprotected_volumes": [], "recopy_bytes": 0}
    document = json.loads(msgspec.json.encode(report))
    assert document["grids"] == [
        {"primary": "a", "copies": 1, "volume_count": 1, "rows": [{"nodes": ["b"], "share_ratio": 1.0}]}
    ]
    assert document["nodes"][1] == {
        "name": "b",
        "site": "x",
        "capacity": 2.0,
        "primary_count": 0,
        "backup_count": 0,
        "backup_bytes": 0,
        "ideal_bytes": 8,
        "share_ratio": 0.0,
        "ideal_share_ratio": 1.0,
        "loss": harmless,
    }
    assert document["sites"][0] == {"name": None, "nodes": ["a"], "loss": harmless | {"lost_volumes": ["v"]}}
    assert document["rebalance"] == {
        "moves": [{"volume": "v", "from_node": "gone", "to_node": "b", "size_bytes": 8, "reason": "departed"}],
        "moved_bytes": 8,
    }


def test_any_plan_survives_json_and_fits_80_columns():
    wide = [Host(f"storage-node-{number}", 4e12, "eu-central-1") for number in range(12)]
    for hosts, volumes in [([], []), (wide, fill(wide, 20, wide[0].name, 9)), *map(any_cluster, SEEDS)]:
        report = plan(hosts, volumes)
        encoded = msgspec.json.encode(report)
        assert msgspec.json.decode(encoded, type=Plan) == report
        text = render_plan(json.loads(encoded))
        assert max(map(len, text.splitlines())) <= 80
        assert all(host.name in text for host in hosts)
