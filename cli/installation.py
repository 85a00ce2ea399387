"""Putting the systemd units and the udev rules in place, and taking them away."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.layout import SERVICE_ENV_FILE, SYSTEM_DIRECTORY, Layout, sync_directory
from volrep.agent.operations import udev_rules
from volrep.cli.env_file import read_env_file
from volrep.kernel_shim.probing import output_of

SHIPPED = Path(__file__).parent.parent / "systemd"
UNITS = (
    "volrep.service", "volrep-volume@.service", "volrep-lvm@.service", "volrep-drill@.service", "volrep-drill@.timer",
)  # fmt: skip

_UNIT_FOLDER = "etc/systemd/system"
_PROGRAM_IN_UNITS = "=/usr/local/bin/volrep "
_HOST = Path("/")


def install(root: Path, directory: Path | None) -> list[Path]:
    """Returns what was written. An environment file that exists is the operator's, and stays as it is."""
    _check_privilege(root)
    program, env_file = _program(), root / SERVICE_ENV_FILE.relative_to("/")
    files = {
        root / _UNIT_FOLDER / unit: (SHIPPED / unit).read_text().replace(_PROGRAM_IN_UNITS, f"={program} ")
        for unit in UNITS
    }
    files[_rules_folder(root) / udev_rules.COMMON_RULES] = (SHIPPED / udev_rules.COMMON_RULES).read_text()
    if not env_file.exists():
        chosen = f"\nVOLREP_DIR={shlex.quote(str(directory))}\n" if directory else ""
        files[env_file] = (SHIPPED / "volrep.env").read_text() + chosen
    elif directory and read_env_file(env_file).get("VOLREP_DIR") != str(directory):
        raise BadValue(f"{env_file} exists and names another directory. Set VOLREP_DIR there, and leave out --dir.")
    for path, text in files.items():
        _write(path, text, 0o600 if path == env_file else 0o644)  # it may come to hold a token
    if not _is_live(root):
        return list(files)
    _systemctl("daemon-reload")
    output_of("udevadm", "control", "--reload")
    if not (node := service_layout()).node.exists():  # its filesystem may only be unmounted, so its rules stay
        return list(files)
    udev_rules.apply_now(changes := udev_rules.update(node, udev_rules.RULES_FOLDER))
    return [*files, *changes.missing]


def uninstall(root: Path) -> list[Path]:
    """Returns what was removed: the units, the links that enable them, and the udev rules."""
    _check_privilege(root)
    if _is_live(root):
        if _systemctl("show", "--value", "--property=ActiveState", UNITS[0]) not in ("inactive", "failed"):
            raise Refused("The service is running. Stop it with `systemctl stop volrep`, which unmounts its volumes.")
        _systemctl("stop", "volrep-drill@*.timer")
    folder = root / _UNIT_FOLDER
    links = [link for link in folder.glob("*/volrep*") if link.is_symlink() and link.readlink().name in UNITS]
    found = [*links, *(folder / unit for unit in UNITS if os.path.lexists(folder / unit))]
    rules = [*_rules_folder(root).glob(udev_rules.COMMON_RULES), *_rules_folder(root).glob(udev_rules.IMAGE_RULES)]
    for path in (*found, *rules):
        path.unlink()
    if _is_live(root):
        _systemctl("daemon-reload")
        udev_rules.apply_now(udev_rules.Changes({}, rules))
    return [*found, *rules]


def service_layout() -> Layout:
    variables = read_env_file(SERVICE_ENV_FILE, only="VOLREP_DIR") if os.access(SERVICE_ENV_FILE, os.R_OK) else {}
    return Layout(variables.get("VOLREP_DIR") or SYSTEM_DIRECTORY)


def _rules_folder(root: Path) -> Path:
    return root / udev_rules.RULES_FOLDER.relative_to("/")


def _program() -> str:
    """This very program, as a unit file spells it. Links stay, as a virtual environment is known by its own path."""
    script = os.path.abspath(sys.argv[0])
    path, rest = (script, "") if os.path.basename(script) == "volrep" else (sys.executable, " -P -m volrep.cli")
    if not path.isprintable() or set(path) & set("\"'\\$"):
        raise BadValue(f"systemd cannot run a program at {path}. Install volrep under a plainer path.")
    path = path.replace("%", "%%")
    return (f'"{path}"' if " " in path else path) + rest


def _write(path: Path, text: str, mode: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.chmod(mode)
    draft.replace(path)
    sync_directory(path.parent)


def _check_privilege(root: Path) -> None:
    if root == _HOST and os.geteuid() != 0:
        raise Refused("Only root can change the system's units. Run this with sudo.")


def _is_live(root: Path) -> bool:
    return root == _HOST and os.path.isdir("/run/systemd/system")


def _systemctl(*arguments: str) -> str:
    done = subprocess.run(["systemctl", *arguments], capture_output=True, text=True)
    if done.returncode:
        said = " ".join(done.stderr.split()).rstrip(".")
        raise VolrepError(f"`systemctl {arguments[0]}` failed: {said}. Put that right and try again.")
    return done.stdout.strip()
