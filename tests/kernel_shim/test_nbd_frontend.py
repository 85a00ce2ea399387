"""The Python threads that accept NBD clients. Whatever goes wrong, a client is served or hung up on."""

import time

import pytest

from volrep.kernel_shim import nbd_frontend
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export

from .nbd_client import LIST, Client
from support.machine import MIB, eventually


@pytest.fixture
def serve(make_rig, folder):
    """The step that `broken` names raises an error other than `OSError`."""
    rig, path = make_rig(MIB), str(folder / "nbd")

    def start(broken):
        def step(name, result):
            if name in broken:
                raise KeyError(name)
            return result

        def opener(_):
            return step("open", (rig.capture.device(0), lambda: step("release", None)))

        frontend = NbdFrontend(listen(path), lambda: step("list", {"d": Export(MIB)}), opener)
        rig.close_later(frontend.close)
        return path

    return start


@pytest.mark.parametrize("step", ["list", "open"])
def test_an_error_in_a_handshake_is_logged_and_costs_that_client_only(serve, caplog, step):
    path = serve(broken := {step})
    with pytest.raises(ConnectionError):
        Client(path).go().read(0, 1)
    assert f"KeyError('{step}')" in caplog.text
    broken.clear()
    assert Client(path).go().read(0, 1) == b"\0"


def test_an_error_after_a_client_has_left_does_not_stop_the_accepting(serve, caplog):
    path = serve({"release"})
    Client(path).go().socket.close()
    eventually(lambda: "KeyError('release')" in caplog.text)
    assert Client(path).go().read(0, 1) == b"\0"


def test_a_client_that_keeps_negotiating_runs_out_of_time(make_rig, monkeypatch):
    monkeypatch.setattr(nbd_frontend, "_HANDSHAKE_SECONDS", 1)
    client = Client(make_rig(MIB).open_nbd())
    with pytest.raises(ConnectionError):
        for _ in range(30):
            client.option(LIST)
            time.sleep(0.1)


def test_a_pause_hangs_up_on_a_handshake_that_does_not_end(make_rig, monkeypatch):
    monkeypatch.setattr(nbd_frontend, "_HANDSHAKE_SECONDS", 3600)
    rig = make_rig(MIB)
    client = Client(rig.open_nbd())
    rig.open_nbd(rig.nbd.pause())
    assert client.is_closed()
