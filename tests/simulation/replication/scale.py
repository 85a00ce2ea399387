"""Sizes that production code fixes, made small enough for a volume of a few blocks to reach them."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from volrep.agent.replication.fanout import routes
from volrep.agent.replication.resync import compare
from volrep.agent.store import blocks, kept
from volrep.kernel_shim.patches import BLOCK_BYTES

_SIZES = [
    (blocks, "_SHORTEST_HOLE_BLOCKS", 2),
    (compare, "_CHUNK_BYTES", 2 * BLOCK_BYTES),
    (kept, "_COMMIT_BYTES", 8192),
    (routes, "_BULK_BYTES", 2048),
    (routes, "_SAMPLE_BYTES", 4096),
]


@contextmanager
def scaled_down():
    with ExitStack() as patches:
        for module, name, value in _SIZES:
            patches.enter_context(patch.object(module, name, value))
        yield
