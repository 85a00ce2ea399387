"""The service address, held by whichever node is serving the volume."""

import contextlib

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.settings import ServiceAddress, read_settings
from volrep.agent.net import netlink
from volrep.agent.volume.local import Home


class AddressHolder:
    """An address is recorded before it is claimed, so a crash never leaves one behind."""

    def __init__(self, home: Home) -> None:
        self.error: str | None = None
        self._home = home
        self._claimed: ServiceAddress | None = None

    def hold(self, wanted: ServiceAddress | None) -> None:
        recorded = read_settings({"address": self._home.local.address or "none"}).address
        self.error = None
        if recorded and recorded != wanted:
            with contextlib.suppress(VolrepError):
                netlink.release_address(*recorded)
            self._claimed = None
            self._home.save(address=None)
        if wanted and wanted != self._claimed:
            self._home.save(address=str(wanted))
            try:
                netlink.claim_address(*wanted)
                self._claimed = wanted
            except VolrepError as error:
                self.error = f"The service address cannot be set: {error}. Change it with `volrep set`."
