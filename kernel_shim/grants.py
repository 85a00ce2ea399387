"""Lets one group read and write a device node, by an entry in its access list.

udev sets a node's owner, group and mode, and leaves such an entry alone. The node also records which entry is
volrep's, so any process can take it back, and the entries of others stay.
"""

import errno
import os
import struct

_ACCESS_LIST, _GRANTED = "system.posix_acl_access", "trusted.volrep.group"
_VERSION, _ENTRY = struct.pack("<I", 2), struct.Struct("<HHI")
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHERS = 1, 2, 4, 8, 16, 32
_NO_ID, _READ_WRITE = 0xFFFFFFFF, 6

Entries = dict[tuple[int, int], int]


def grant(node: str, gid: int) -> None:
    if _attribute(node, _GRANTED) != b"%d" % gid:
        revoke(node)
        if _entries(node).get((_GROUP, gid), 0) & _READ_WRITE != _READ_WRITE:
            os.setxattr(node, _GRANTED, b"%d" % gid)  # first, so that a kill leaves no entry without its record
    entries = _entries(node)
    mask = entries.get((_MASK, _NO_ID), entries[_OWNING_GROUP, _NO_ID])
    _store(node, entries | {(_GROUP, gid): _READ_WRITE, (_MASK, _NO_ID): mask | _READ_WRITE})


def revoke(node: str) -> None:
    if (granted := _attribute(node, _GRANTED)) is None:
        return
    entries = _entries(node)
    entries.pop((_GROUP, int(granted)), None)
    if not any(tag in (_USER, _GROUP) for tag, _ in entries):
        entries[_OWNING_GROUP, _NO_ID] &= entries.pop((_MASK, _NO_ID), 7)
    try:
        _store(node, entries)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:  # the grant has failed in the same way
            raise
    os.removexattr(node, _GRANTED)


def _entries(node: str) -> Entries:
    if stored := _attribute(node, _ACCESS_LIST):
        return {(tag, who): rights for tag, rights, who in _ENTRY.iter_unpack(stored[len(_VERSION) :])}
    mode = os.stat(node).st_mode
    return {(_OWNER, _NO_ID): mode >> 6 & 7, (_OWNING_GROUP, _NO_ID): mode >> 3 & 7, (_OTHERS, _NO_ID): mode & 7}


def _store(node: str, entries: Entries) -> None:
    packed = (_ENTRY.pack(tag, rights, who) for (tag, who), rights in sorted(entries.items()))
    os.setxattr(node, _ACCESS_LIST, _VERSION + b"".join(packed))


def _attribute(node: str, name: str) -> bytes | None:
    try:
        return os.getxattr(node, name)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.EOPNOTSUPP, errno.ENOENT):
            return None
        raise
