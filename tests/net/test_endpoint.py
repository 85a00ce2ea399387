"""Which failures of a handler end only its connection, and which end the agent."""

import errno
import os
import queue
import threading

import pytest

from volrep.agent.base.errors import VolrepError
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import Address
from volrep.agent.net.channel import Closed
from volrep.agent.net.identity import Identity
from volrep.agent.store.keyvalue import Damaged

from support.machine import unused_port


@pytest.fixture
def crashes(monkeypatch):
    monkeypatch.setattr(threading, "excepthook", (found := queue.SimpleQueue()).put)
    return found


def dial_a_handler_that_raises(error, *, as_guest):
    def handler(_channel, _body):
        raise error

    server, client = Identity(os.urandom(32)), Identity(os.urandom(32))
    address, listed = Address("127.0.0.1", unused_port()), [client.certificate]
    with endpoint.listen(address, "--listen") as listener:
        port = endpoint.Endpoint(server, listener)
        port.trust([] if as_guest else listed, listed if as_guest else [], frozenset(["test"]))
        port.start({"test": handler})
        try:
            endpoint.dial(client.client_context(), address, server.id, "test", None, str)
        finally:
            port.close()


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left", os.fsdecode(b"/not-utf-8-\xff")), Damaged("No space left")]
)
def test_a_failing_disk_is_reported_to_the_peer(crashes, error):
    with pytest.raises(VolrepError, match="No space left"):
        dial_a_handler_that_raises(error, as_guest=False)
    assert crashes.empty()


def test_a_guest_cannot_end_the_agent(crashes):
    with pytest.raises(VolrepError):
        dial_a_handler_that_raises(ZeroDivisionError(), as_guest=True)
    assert crashes.empty()


def test_a_bug_in_serving_a_member_is_not_hidden(crashes):
    with pytest.raises(Closed):
        dial_a_handler_that_raises(ZeroDivisionError(), as_guest=False)
    assert crashes.get(timeout=30).exc_type is ZeroDivisionError
