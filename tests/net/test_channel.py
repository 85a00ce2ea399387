import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from volrep.agent.net import channel as channels
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.identity import Identity
from volrep.agent.net.pacing import Pacer

from support.machine import MIB


@pytest.fixture(params=["by its thread", "directly"])
def pair(request, monkeypatch):
    """Without pings, and with every poll long, a wake-up that is missed is never made good."""
    monkeypatch.setattr(channels, "_PING_SECONDS", 1000)
    monkeypatch.setattr(channels, "_LONGEST_POLL_SECONDS", 1000)
    monkeypatch.setattr(channels, "SILENCE_SECONDS", 1000)
    client, server, accepted = Identity(os.urandom(32)), Identity(os.urandom(32)), []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        context = server.server_context([client.certificate])
        acceptor = threading.Thread(target=lambda: accepted.append(context.wrap_socket(listener.accept()[0], True)))
        acceptor.start()
        dialled = client.client_context().wrap_socket(socket.create_connection(listener.getsockname()))
        acceptor.join()
    ends = Channel(dialled, server.id), Channel(accepted[0], client.id, limit_bytes=8 * MIB)
    for end in ends:
        end.reads_directly = end.writes_directly = request.param == "directly"
    yield ends
    for end in ends:
        end.close()


@pytest.mark.parametrize("size_bytes", [100, MIB + 100, 4 * MIB])
def test_no_wake_up_is_missed_when_either_side_is_full(pair, size_bytes):
    sender, receiver = pair
    payload, count, received = os.urandom(size_bytes), 100, 0

    def send():
        for _ in range(count):
            sender.await_room()
            sender.send(payload)

    threading.Thread(target=send, daemon=True).start()
    while received < count:
        frames = receiver.receive_all(60)
        assert frames and all(frame == payload for frame in frames)
        received += len(frames)


def test_frames_of_all_sizes_keep_their_order_as_the_socket_changes_hands(pair):
    near, far = pair
    chance = Random(0)
    for _ in range(300):
        sizes = chance.choices([1, 4096, 16380, 16381, 2 * MIB], [10, 10, 3, 3, 1], k=chance.randint(1, 4))
        frames = [chance.randbytes(size) for size in sizes]
        far.reads_directly = near.writes_directly and chance.random() < 0.8
        for frame in frames:
            near.send(frame)
        assert [far.receive(60) for _ in frames] == frames
        far.send(frames[0][:100])
        assert near.receive(60) == frames[0][:100]


def test_small_frames_wait_their_turn_when_the_socket_is_full(pair):
    sender, receiver = pair
    frames = [number.to_bytes(4) * 4000 for number in range(2000)]
    for frame in frames:
        sender.send(frame)
    assert sender.queued_bytes
    assert [receiver.receive(60) for _ in frames] == frames


@pytest.mark.parametrize("closer", [0, 1])
def test_closing_either_end_ends_a_wait(pair, closer):
    pair[0].send(b"first")
    assert pair[1].receive(60) == b"first"
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(pair[1].receive_all, 100)
        time.sleep(0.1)
        pair[closer].close()
        with pytest.raises(Closed, match=["the other node", "this node"][closer]):
            waiting.result(60)


def test_an_oversized_frame_ends_the_connection(pair):
    sender, receiver = pair
    sender.send(b"first")
    sender.send(bytes(8 * MIB + 1))
    assert receiver.receive(60) == b"first"
    with pytest.raises(Closed, match="over the limit"):
        receiver.receive(60)


def test_a_pacer_books_time_for_every_byte():
    pacer = Pacer(1000)
    first, second, third = pacer.reserve(10_000), pacer.reserve(500), pacer.reserve(1)
    assert (second - first, third - second) == pytest.approx((10, 0.5))
