"""Asking the machine's own tools what an image holds. Any of them may be missing, or hang on a stalled disk."""

import os
import shutil
import subprocess

_TOOL_SECONDS = 20


def output_of(tool: str, *arguments: str) -> str | None:
    """None if the tool is missing, fails or hangs."""
    search_path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    if not (program := shutil.which(tool, path=search_path)):
        return None
    process = subprocess.Popen(
        [program, *arguments], stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    try:
        output, _ = process.communicate(timeout=_TOOL_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()  # without waiting, since it dies only once the disk answers
        return None
    return None if process.returncode else os.fsdecode(output)


def signature_of(path: str) -> dict[str, str]:
    """The properties that udev would find on a file or device, such as ID_FS_UUID. It is read afresh."""
    lines = (output_of("blkid", "--probe", "--output=udev", path) or "").splitlines()
    return {key: value for key, _, value in (line.partition("=") for line in lines)}


def partitions_of(device: str) -> list[tuple[int, int, int]]:
    """Number, offset and length, as util-linux reads them from an MBR or a GPT."""
    listing = output_of("partx", "-grb", "-o", "NR,START,SIZE", "-", device) or ""
    rows = [[int(field) for field in line.split()] for line in listing.splitlines()]
    return [(number, start * 512, length) for number, start, length in rows]
