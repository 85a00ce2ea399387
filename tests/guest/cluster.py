"""A guest with two nodes: `main` is the service as the manual sets it up, and `peer` stands in for another machine."""

import json
import re

from guest.machine import PATIENCE_SECONDS, Machine

from support.machine import MIB, eventually, sparse
from support.writer import Writer

PEER = "--dir /srv/peer"

_LOAD_BYTES = 8 * MIB
_SET_UP = f"""
cat >/etc/systemd/system/peer.service <<END
[Unit]
Before=volrep.service
[Service]
Type=notify
ExecStart=/usr/local/bin/volrep start {PEER} --name peer --listen 127.0.0.1:7450
[Install]
WantedBy=multi-user.target
END
volrep service install
systemctl enable --now peer
cat >>/etc/default/volrep <<END
VOLREP_NAME=main
VOLREP_LISTEN=127.0.0.1:7440
VOLREP_JOIN=$(volrep invite {PEER})
END
systemctl enable --now volrep
sync
"""


class Cluster(Machine):
    expected_complaints = ()

    def set_up(self):
        self.sh(_SET_UP)

    def volume(self, name, node=""):
        return json.loads(self.sh(f"volrep status {name} --json {node}"))["volumes"][0]

    def doctor(self):
        """The problems and warnings that it finds, each as its detail and its advice, by check."""
        found = {}
        for finding in json.loads(self.sh("volrep doctor --json", code=None))["findings"]:
            if finding["level"] != "ok":
                found.setdefault(finding["check"], []).append(f"{finding['detail']} {finding['advice']}")
        return found

    def mount_from_fstab(self, source, folder, requires):
        """With the manual's options."""
        self.sh(f"""
            echo '{source} {folder} ext4 _netdev,nofail,x-systemd.requires={requires} 0 0' >>/etc/fstab
            systemctl daemon-reload
            systemctl start $(systemd-escape --path --suffix=mount {folder})
        """)

    def assert_copies_are_identical(self, volume, served, copy=None):
        """Compares the served device with the backup's image, by default the peer's own. Nothing may be writing."""
        copy = copy or f'$(dirname $(grep -l \'"name": "{volume}"\' /srv/peer/volumes/*/volume.json))/disk0.img'
        self.sh(f"volrep wait {volume} --timeout 5m; blockdev --flushbufs {served}; cmp {served} {copy}")

    def start_load(self, folder):
        """An application, set up as the manual says, that writes and flushes a file until it is stopped.

        Its unit is `load-` and the folder's last name. It leaves most of the one processor to the scenario.
        """
        load = Load(self, f"{folder}/load")
        self.sh(f"""
            fallocate --length {_LOAD_BYTES} {load.path}
            sync {load.path} {folder}
            systemd-run --unit=load-$(basename {folder}) -p RequiresMountsFor={folder} -p CPUQuota=10% \\
                python3 /opt/guest/load.py {load.path} {_LOAD_BYTES}
        """)
        load.await_more()
        return load

    def kernel_complaints(self):
        """From every boot so far."""
        found = re.findall(r".*(?:I/O error|EXT4-fs error|Aborting journal|blocked for more than|BUG:).*", self.console)
        return [line for line in found if not any(re.search(pattern, line) for pattern in self.expected_complaints)]


class Load:
    """The host's record of what `inside/load.py` has flushed. The guest cannot change it."""

    def __init__(self, guest, path):
        self.path, self._guest = path, guest

    @property
    def flushed(self):
        return max(map(int, re.findall(rf"flushed {self.path} (\d+)\.", self._guest.console)), default=0)

    def await_more(self, count=120):
        wanted = self.flushed + count
        eventually(lambda: self.flushed >= wanted, PATIENCE_SECONDS)

    def assert_kept(self, path=None):
        """The file holds every flushed write. The same seed makes the same writes here."""
        record, replay = Writer(_LOAD_BYTES), self._guest.folder / "replay"
        record.write(sparse(replay, _LOAD_BYTES), self.flushed)
        record.flushed = self.flushed
        record.assert_has_flushed(self._guest.fetch(path or self.path))
