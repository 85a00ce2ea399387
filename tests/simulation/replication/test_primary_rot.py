"""Scenarios of rot on the primary, and of healing it while the application writes."""

from volrep.agent.store.blocks import Blocks
from volrep.agent.volume.primary import healing
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.healing import converge
from simulation.replication.stage import do, flow, guards, hold, hold_to, write


def heal(node, block, seconds=1):
    left = []
    do(node, lambda: left.extend(healing.heal(node.primary, Blocks([block]), seconds)))
    return not left


@guards("a block is healed as a backup had it", "a heal overwrites a later write", backups=2)
def test_a_block_is_healed_from_backups_that_lag_while_it_is_written(world, a, *_):
    def write_beside_the_rot():
        interrupt()
        if world.random.random() < 0.2:
            a.keeper.write(0, 4 * BLOCK_BYTES + 512, 8, world.random.randbytes(8))

    write(a, 4)
    flow(world)
    hold(world)
    a.files[0].flipped = {4 * BLOCK_BYTES + 7}
    a.keeper.write(0, 4 * BLOCK_BYTES + 100, 5, b"later")
    interrupt, a.machine.interrupt = a.machine.interrupt, write_beside_the_rot
    assert heal(a, 4) and not a.files[0].flipped
    a.machine.interrupt = interrupt
    hold_to(world)
    converge(world)


@guards()
def test_a_backup_that_has_missed_a_write_heals_nothing(world, a, b):
    hold(world)
    write(a, 4)
    a.primary.source.fold(a.keeper.capture.head)
    assert not heal(a, 4)
    hold_to(world)
    converge(world)
