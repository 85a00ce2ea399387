"""Scenarios in which the path of an image stops leading to it."""

from volrep.agent.volume.api import Phase

from simulation.replication.healing import converge
from simulation.replication.node import POWER_CUT
from simulation.replication.paths import replace_file, swap_disk
from simulation.replication.stage import fail_over, flow, guards, reach, restart, stop, write


def write_after_a_replacement(world, primary, backup):
    replace_file(world, backup)
    assert backup.paths.replacements
    write(primary, 4)
    primary.keeper.flush()
    flow(world)


@guards("any device is taken for the image")
def test_both_nodes_come_back_with_their_disks_under_other_names(world, a, b):
    for node in (b, a):
        node.crash(POWER_CUT)
        swap_disk(world, node)
        node.start()
        reach(world, lambda node=node: node.volume and node.volume.state.error)
    converge(world)


@guards("a replaced file is not brought up to date", mode="sync")
def test_a_backup_whose_file_was_replaced_takes_over(world, a, b):
    write_after_a_replacement(world, a, b)
    fail_over(b)
    reach(world, lambda: b.volume.state.phase is Phase.SERVING)
    converge(world)


@guards("a replaced file is left behind at a stop")
def test_a_backup_whose_file_was_replaced_is_stopped(world, a, b):
    write_after_a_replacement(world, a, b)
    stop(b)
    converge(world)


@guards("a restored file is not synced")
def test_a_power_cut_follows_the_restoring_of_a_file(world, a, b):
    write_after_a_replacement(world, a, b)
    reach(world, lambda: not b.paths.replacements and b.copy_at_hand)
    restart(b, POWER_CUT)
    converge(world)
