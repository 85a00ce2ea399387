"""Sizes and intervals that production code fixes, made small enough for a volume of a few blocks to reach them."""

from volrep.agent.operations import scrub
from volrep.agent.replication.fanout import routes
from volrep.agent.replication.resync import compare
from volrep.agent.store import blocks, checksum_table, kept, thinning
from volrep.agent.volume import lifecycle
from volrep.agent.volume.backup import backup, downlink
from volrep.agent.volume.primary import primary
from volrep.kernel_shim.patches import BLOCK_BYTES


def scaled_down(plan):
    """Each name in a module, with its value in this plan."""
    return [
        (blocks, "_SHORTEST_HOLE_BLOCKS", 2),
        (checksum_table, "_SHIFT", 1),
        (compare, "_CHUNK_BYTES", 2 * BLOCK_BYTES),
        (kept, "_COMMIT_BYTES", 8192),
        (kept, "_MERGED_BYTES", 12288),
        (thinning, "TIERS", plan.tiers or thinning.TIERS),
        (routes, "_BULK_BYTES", 2048),
        (routes, "_SAMPLE_BYTES", 4096),
        (primary, "policy_for", lambda *_: plan.policy),
        (backup, "keeping_for", lambda _: plan.keeping),
        (lifecycle, "_UPKEEP_SECONDS", plan.upkeep_seconds),
        (scrub, "_STEP_BYTES", 4 * BLOCK_BYTES),
        (downlink, "_REST_SECONDS", plan.rest_seconds),
    ]
