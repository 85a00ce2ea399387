"""The service address lapses on a node that cannot give it up, and on no other."""

import signal

import pytest

from support.machine import MIB, eventually, throughout
from support.network import Network, holds_address

pytestmark = pytest.mark.root

_ADDRESS, _OTHER_ADDRESS = "192.0.2.100", "192.0.2.101"
_AUTO_LIFETIME_SECONDS, _MANUAL_LIFETIME_SECONDS = 2, 10


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_with_automatic_failover_the_address_lapses_with_the_lease(lab, fault):
    network = Network(lab)
    a, b, _ = network.node("a"), network.node("b"), network.node("w", "--witness")
    a.add(MIB, "--set", "mode=sync", "--set", "failover=auto", "--set", f"address={_ADDRESS}/24%eth0")
    eventually(lambda: a.backup()["current"] and holds_address(a, _ADDRESS))
    throughout(lambda: holds_address(a, _ADDRESS), _AUTO_LIFETIME_SECONDS + 1.5)
    a.signal(fault)
    eventually(lambda: holds_address(b, _ADDRESS))
    eventually(lambda: not holds_address(a, _ADDRESS), _AUTO_LIFETIME_SECONDS)


def test_with_manual_failover_the_address_outlasts_a_reload_but_not_a_kill(lab):
    network = Network(lab)
    healthy, killed = network.node("a"), network.node("b")
    healthy.add(MIB, "--set", f"address={_ADDRESS}/24%eth0")
    killed.add(MIB, "--set", f"address={_OTHER_ADDRESS}/24%eth0", name="other")
    eventually(lambda: holds_address(healthy, _ADDRESS) and holds_address(killed, _OTHER_ADDRESS))
    killed.kill()
    reload = healthy.spawn("reload")
    throughout(lambda: holds_address(healthy, _ADDRESS), _MANUAL_LIFETIME_SECONDS + 2)
    assert reload.wait() == 0
    eventually(lambda: not holds_address(killed, _OTHER_ADDRESS), 5)
