"""A head's session in the keeper, and the agent's hold on it. The tunnel is the real one, but for how it dials."""

import errno
from contextlib import suppress

from msgspec import msgpack

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.keeper import tunnel
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Closed
from volrep.agent.replication.counters import Session
from volrep.agent.volume.head.path import Link
from volrep.agent.volume.primary import head_link

from simulation.replication.capture import DIVERTED
from simulation.replication.forwarder import FakeForwarder
from simulation.replication.sockets import Detached, socket_pair
from simulation.replication.write_path import FakeFrontends

_POLL_SECONDS, _FLUSH_NS = 0.005, 10**10


class KeeperPort:
    """The keeper's place on the network. It only dials."""

    def __init__(self, node):
        self._node, self.process, self.name, self.id = node, node.keeper_process, node.host, node.name

    @property
    def is_silent(self):
        return self._node.port.is_silent

    def after_send(self):
        pass


class _Tunnel(tunnel.Tunnel):
    def __init__(self, node, forwarder):
        self._node = node
        super().__init__(forwarder, node.world.new_id() + 1)

    def _dial(self, route):
        if not (channel := self._connect(route)):
            return
        with Detached(channel) as connection:
            self._socket = connection
            channel.send(bytes.fromhex(route.hello))
            channel.send(msgpack.encode(self.session()))
            try:
                verdict = endpoint.decode(channel.receive(tunnel._ANSWER_SECONDS), endpoint.Reply).value(tunnel.Verdict)
            except (Closed, VolrepError) as error:
                raise tunnel._Refused(str(error)) from None
            if not verdict.lost:
                self._carry(route, connection, verdict.stream)
            elif self.route is route:
                self.fail(verdict.lost)

    def _connect(self, route):
        """None if `point` has cut it short."""

        def connect():
            channel = None
            with suppress(Closed):
                channel = world.network.connect(KeeperPort(node), route.host, route.peer, head_link.PURPOSE)
            with self._changed:
                outcome.append(channel)
                self._changed.notify_all()
            if channel and self.route is not route:
                channel.close()

        node, world, outcome = self._node, self._node.world, []
        world.scheduler.spawn(node.keeper_process, "connect", connect)
        with self._changed:
            self._changed.wait_for(lambda: outcome or self.route is not route)
        if outcome and outcome[0] and self.route is not route:
            outcome[0].close()
        if self.route is route and not outcome[0]:
            raise ConnectionRefusedError(errno.ECONNREFUSED, "no connection")
        return outcome[0] if self.route is route else None


class FakeSession:
    """`is_offered` once it has frontends. While it `is_paused`, they take no new request."""

    def __init__(self, node, attachment, *seen):
        self.attachment, self.forwarder = attachment, FakeForwarder(node, *seen)
        self.tunnel, self.is_offered, self.is_paused = _Tunnel(node, self.forwarder), False, False


class FakeHeadPath:
    def __init__(self, node):
        self._node = node

    def find(self):
        return self._node.ask_keeper(lambda: self._node.session is not None)

    def link(self):
        def link(session):
            ours, progress = session.tunnel, session.tunnel.progress()
            return Link(
                session.attachment, Session(**ours.session()), [] if session.is_offered else None,
                ours.route and ours.route.name, ours.is_linked, ours.error, ours.failure,
                progress.contact_ns, progress.waiting_since_ns,
            )  # fmt: skip

        return self.call(link)

    def open(self, attachment, _sizes, *, from_direct):
        def open_session():
            if node.session:
                raise OSError(errno.EEXIST, "the keeper has a session already")
            seen = (node.keeper.capture.stream, node.keeper.capture.head) if from_direct else ()
            node.session = FakeSession(node, attachment, *seen)
            node.world.note("session", node.name)
            if from_direct:
                node.world.note("frontends forward", node.name)
                node.session.is_offered, node.keeper.is_offered = node.keeper.is_offered, False

        node = self._node
        node.ask_keeper(open_session)

    def divert(self, attachment):
        def divert():
            keeper, capture = node.the_keeper, node.the_keeper.capture
            if not capture.is_suspended:
                raise OSError(errno.ETIMEDOUT, "the requests have failed already")
            node.session, capture.suspension = (
                FakeSession(node, attachment, capture.stream, capture.sound_head),
                DIVERTED,
            )
            node.session.tunnel.expect_answer()
            node.session.is_offered, keeper.is_offered = keeper.is_offered, False
            node.world.note("frontends diverted", node.name)
            keeper.gate_changed()

        node = self._node
        node.ask_keeper(divert)

    def frontends(self, files):
        return _HeadFrontends(self._node, self, are_offered=files is not None)

    def point(self, name, route):
        self.call(lambda session: session.tunnel.point(route and tunnel.Remote(name, *route)))

    def link_here(self, name, seat):
        def link(session):
            ours, theirs = socket_pair()
            keeper = self._node.the_keeper
            keeper.serve_head(theirs, seat)
            session.tunnel.point(tunnel.Local(name, ours, keeper.capture.stream))

        self.call(link)

    def fail(self, cause):
        self.call(lambda session: session.tunnel.fail(cause))

    def grow(self, _sizes):
        self.call(lambda _: None)

    def read_copy_from(self, images):
        def read_copy(session):
            session.forwarder.images = list(images)
            session.forwarder.clean_blocks.close()
            return session.forwarder.clean_blocks

        return self.call(read_copy)

    def bypass(self, _threads):
        def bypass(session):
            if not session.tunnel.make_last_link():
                return False
            session.is_paused = True
            while session.forwarder.is_busy:
                node.world.scheduler.block(_POLL_SECONDS)
            node.world.note("frontends direct", node.name)
            node.keeper.is_offered, node.session = session.is_offered, None
            node.keeper.gate_changed()
            session.tunnel.close()
            return True

        node = self._node
        return self.call(bypass)

    def let_go(self):
        pass

    def call(self, action):
        def with_session():
            if self._node.session is None:
                raise OSError(errno.ENXIO, "the keeper has no session")
            return action(self._node.session)

        return self._node.ask_keeper(with_session)


class _HeadFrontends(FakeFrontends):
    def __init__(self, node, path, *, are_offered):
        self.open, self.are_offered, self._node, self._path = [], are_offered, node, path

    def mount(self, _images=()):
        def offer(session):
            session.is_offered = True
            self._node.world.usage.opened(self._node)

        self._path.call(offer)
        self.are_offered = True

    def offer(self, _sector_bytes):
        """A device is set up by requests to its file, so this waits for the primary."""
        if not self.are_offered:
            self.mount()
        self._await_flush(float("inf"))
        self.open = [Frontend(nbd=f"disk{disk}") for disk in range(len(self._node.world.plan.sizes))]

    def flush(self):
        return self._await_flush(self._node.machine.boot_ns() + _FLUSH_NS)

    def withdraw(self):
        def close():
            session, node.session = node.session, None
            if session:
                session.tunnel.close()
                node.world.usage.closed(node) if session.is_offered else None

        node, self.open = self._node, []
        node.ask_keeper(close)
        self.are_offered, node.is_covered = False, True

    def _await_flush(self, deadline_ns):
        node = self._node
        io = node.world.usage.flush(node)
        while io and io.is_waiting and node.machine.boot_ns() < deadline_ns:
            node.world.scheduler.wait_in(io.waiters, 0.5)
        return not (io and io.is_waiting)
