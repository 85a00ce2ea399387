"""Reading the frames on links, and showing them with the blocks that they concern in place of their bytes."""

from msgspec import msgpack
from msgspec.structs import replace

from volrep.agent.net import mesh
from volrep.agent.replication.fanout.routed_parts import is_routed_part, unwrap
from volrep.agent.replication.messages import Answer, Group, Probe, ResyncPart
from volrep.agent.store.blocks import blocks_of
from volrep.agent.volume import link
from volrep.agent.volume.primary import head_link

_DOWNWARD, _UPWARD = msgpack.Decoder(link.Downward), msgpack.Decoder(link.Upward)
_MESH = msgpack.Decoder(mesh.Note | mesh.Invoke | mesh.Return)
_TAGGED = msgpack.encode("type")


def message_in(end, frame):
    """A routed part comes as its label and its group. The frames that open a connection give None."""
    if end.purpose == mesh.PURPOSE:
        return _MESH.decode(frame) if frame[0] >> 4 == 9 else None  # a msgpack array
    if end.purpose == head_link.PURPOSE:
        return None
    if is_routed_part(frame):
        label, encoded = unwrap(frame)
        return label, msgpack.decode(encoded, type=Group)
    if not frame.startswith(_TAGGED, 1):
        return None
    return (_DOWNWARD if end.has_dialled == (end.purpose == link.PURPOSE) else _UPWARD).decode(frame)


def briefly(word):
    if isinstance(word, tuple):
        return " ".join(str(briefly(part)) for part in word)
    if isinstance(word, Group | ResyncPart):
        return replace(word, patch=list(blocks_of(word.patch.checked_table(word.sizes))))
    if isinstance(word, Probe):
        return f"Probe({list(blocks_of(word.table))})"
    if isinstance(word, mesh.Return):
        return f"Return({word.number}, {word.reply.error or 'done'})"
    if isinstance(word, mesh.Note):
        return f"Note({word.topic})"
    return "Answer" if isinstance(word, Answer) else word
