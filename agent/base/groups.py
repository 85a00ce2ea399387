"""The group that a volume's `group` setting names. Each node looks the name up for itself."""

import grp


def group_id(name: str | None) -> int | None:
    try:
        return grp.getgrnam(name).gr_gid if name else None
    except KeyError:
        return None


def missing_group(name: str | None) -> str | None:
    """The warning for a node that lacks it."""
    if name is None or group_id(name) is not None:
        return None
    return f"This node has no group {name}, so only the owner can use the volume here. Add it, then `volrep reload`."
