"""The agent's part in the link from a head on another node: it decides, and from then on only passes bytes along.

The head sends a `Greeting` as its hello and then its `Session`, and gets a `Verdict`. `heads_api.h` has the rest.
"""

import contextlib
import socket

import msgspec

from volrep.agent.keeper.tunnel import Verdict
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel
from volrep.agent.net.framing import header_of
from volrep.agent.net.pump import Pump, end_when_silent
from volrep.agent.replication.counters import Session
from volrep.agent.volume.primary.admissions import Greeting, SessionLost
from volrep.agent.volume.primary.primary import Primary

PURPOSE = "head"

_READY_SECONDS = 5


def serve(primary: Primary, channel: Channel, greeting: Greeting, session: Session, ticket: int) -> None:
    """Returns when the link has ended."""
    with contextlib.ExitStack() as opened:
        servers: list[socket.socket] = []

        def start(seat: int) -> None:
            servers.append(opened.enter_context(primary.serve_head(seat)))

        try:
            primary.admissions.admit(channel.peer, greeting, session, ticket, _READY_SECONDS, start)
        except SessionLost as cause:
            return endpoint.accept(channel, Verdict(lost=str(cause)))
        connection = opened.enter_context(channel.detach())
        verdict = msgspec.msgpack.encode(endpoint.Reply(endpoint.raw(Verdict(primary.ring.stream))))
        with contextlib.suppress(OSError):  # the head dials again
            end_when_silent(connection)
            connection.sendall(header_of(verdict) + verdict)  # its buffer is empty, so this does not have to wait
            servers[0].setblocking(False)
            Pump().run(connection, servers[0])
    return None
