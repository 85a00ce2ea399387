"""The control socket: typed requests, progress and cancellation. The simulator covers calls between peers."""

import socket
import threading

import msgspec
import pytest

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.layout import Layout
from volrep.agent.rpc.call import Call, Cancelled
from volrep.agent.rpc.client import Session
from volrep.agent.rpc.requests import Request, Table
from volrep.agent.rpc.server import UNKNOWN_COMMAND, ControlServer


class Sum(msgspec.Struct):
    total: int


class Add(Request[Sum], method="add"):
    numbers: list[int]
    start: int = 0


@pytest.fixture
def serve(tmp_path):
    def start(handler):
        (layout := Layout(tmp_path)).run.mkdir()
        (table := Table(UNKNOWN_COMMAND)).add(Add, handler)
        ControlServer(layout, table)
        (session := Session(layout)).connection.settimeout(30)
        return session

    return start


def test_a_request_arrives_typed_and_its_result_as_json(serve):
    session = serve(lambda _call, request: Sum(sum(request.numbers, request.start)))
    assert session.call("add", numbers=[1, 2]) == {"total": 3}
    for command, arguments, cause in [("add", {"numbers": "12"}, "numbers"), ("add", {}, "numbers"), ("x", {}, "'x'")]:
        with pytest.raises(VolrepError, match=cause):
            session.call(command, **arguments)
    assert session.call("add", numbers=[], start=5) == {"total": 5}


def test_an_error_keeps_its_exit_code(serve):
    def refuse(_call, _request):
        raise Refused("no")

    with pytest.raises(Refused):
        serve(refuse).call("add", numbers=[])


@pytest.mark.parametrize("is_in_time", [True, False])
def test_cancelling_tells_whether_it_came_in_time(serve, is_in_time):
    def wait_silently(call, _request):
        with call.on_cancel((cancelled := threading.Event()).set):
            assert cancelled.wait(30)
        if is_in_time:
            call.confirm()
        return Sum(7)

    (session := serve(wait_silently)).send({"command": "add", "arguments": {"numbers": []}})
    if is_in_time:
        with pytest.raises(VolrepError, match=str(Cancelled())):
            session.cancel()
    else:
        assert session.cancel() == {"total": 7}


def test_a_client_that_does_not_read_does_not_hold_up_its_command(serve, monkeypatch):
    def report_much(call, _request):
        for _ in range(2000):
            call.progress("x" * 1000)
        has_finished.set()
        return Sum(0)

    monkeypatch.setattr("volrep.agent.rpc.call._PROGRESS_SECONDS", 0)
    has_finished, session = threading.Event(), serve(report_much)
    session.send({"command": "add", "arguments": {"numbers": []}})
    assert has_finished.wait(30)
    session.connection.shutdown(socket.SHUT_RDWR)


def test_a_caller_that_is_cut_off_stops_a_call_only_where_it_is_confirmed():
    call = Call(is_awaited=lambda: False)
    call.check()
    with pytest.raises(Cancelled):
        call.confirm()
    with pytest.raises(Cancelled):
        call.progress("going on")
