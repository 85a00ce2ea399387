"""How a disk's frontends are named, in status and in the environment of hooks and checks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote


@dataclass(frozen=True)
class Frontend:
    file: str | None = None
    device: str | None = None
    nbd: str | None = None


def export_names(name: str, count: int) -> list[str]:
    return [f"{name}.{disk}" if disk else name for disk in range(count)]


def nbd_uri(export: str, socket: Path) -> str:
    return f"nbd+unix:///{export}?socket={quote(os.fsencode(socket))}"


def environment_of(frontends: Sequence[Frontend]) -> dict[str, str]:
    variables = {}
    for disk, frontend in enumerate(frontends):
        for kind, value in (("FILE", frontend.file), ("DEVICE", frontend.device), ("NBD", frontend.nbd)):
            if value:
                variables[f"VOLREP_{kind}_{disk}"] = value
                variables.setdefault(f"VOLREP_{kind}", value)
    return variables
