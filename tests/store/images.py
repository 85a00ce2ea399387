"""Real, sparse images that need no folder."""

import os

from volrep.agent.store.disks import ImageDisks
from volrep.kernel_shim.patches import Extent, Patch, table_of


def make_disks(*sizes):
    disks = ImageDisks([os.memfd_create("image") for _ in sizes], [0] * len(sizes))
    disks.grow(sizes)
    return disks


def patch_of(offset, data, disk=0):
    return Patch(table_of([Extent(offset, len(data), disk)]), data)


def content(disks, disk=0):
    return bytes(disks.read(table_of([Extent(0, disks.sizes[disk], disk)])))
