"""Messages as a trace shows them: the blocks that they concern, in place of their bytes."""

from msgspec import msgpack
from msgspec.structs import replace

from volrep.agent.replication.fanout.routed_parts import unwrap
from volrep.agent.replication.messages import Answer, Group, Probe, ResyncPart
from volrep.agent.store.blocks import blocks_of


def briefly(word):
    if isinstance(word, bytearray):
        label, encoded = unwrap(word)
        return f"{label} {briefly(msgpack.decode(encoded, type=Group))}"
    if isinstance(word, Group | ResyncPart):
        return replace(word, patch=list(blocks_of(word.patch.checked_table(word.sizes))))
    if isinstance(word, Probe):
        return f"Probe({list(blocks_of(word.table))})"
    return "Answer" if isinstance(word, Answer) else word
