"""Records on disk and messages on the wire keep the encoding that release 0.1.0 gave them.

The fixture lists that release's msgspec structs, one on each line. Structs are matched by encoding and not by class
name or module, so they may be renamed or moved. A renamed field needs `rename=` to keep its encoded name.

Running this file prints such a list for the `volrep` that Python imports. Never regenerate a release's list from
later code.
"""

import importlib
import json
import pkgutil
from pathlib import Path

import msgspec
import pytest

import volrep.agent

FIXTURE = Path(__file__).parent / "fixtures" / "wire-names-0.1.0.jsonl"

# An array-like struct encodes no names, so its fields can be renamed freely. The names are still compared, because they
# show the order of the fields. This maps each new name to the released one.
RENAMED_IN_ARRAYS = {"primary_term": "reign"}


class Encoding(msgspec.Struct, omit_defaults=True):
    """`fields` are the encoded names, in order. A decoder accepts a record that lacks the `optional` ones."""

    name: str
    fields: list[str]
    optional: list[str] = []
    tag: tuple[str, str | int] | None = None
    array_like: bool = False


def encoding_of(struct):
    config, fields = struct.__struct_config__, msgspec.structs.fields(struct)
    return Encoding(
        struct.__name__,
        [field.encode_name for field in fields],
        [field.encode_name for field in fields if not field.required],
        None if config.tag is None else (config.tag_field, config.tag),
        config.array_like,
    )


def agent_structs():
    for found in pkgutil.walk_packages(volrep.agent.__path__, "volrep.agent."):
        for value in vars(importlib.import_module(found.name)).values():
            if isinstance(value, type) and issubclass(value, msgspec.Struct) and value.__module__ == found.name:
                yield value


def can_read(new, old):
    """Whether `new` decodes everything that `old` encodes, with each value in the field that it came from."""
    if (new.tag, new.array_like) != (old.tag, old.array_like):
        return False
    aliases = RENAMED_IN_ARRAYS if old.array_like else {}
    fields = [aliases.get(name, name) for name in new.fields]
    required = {aliases.get(name, name) for name in new.fields if name not in new.optional}
    keeps_fields = fields[: len(old.fields)] == old.fields if old.array_like else {*old.fields} <= {*fields}
    return keeps_fields and required <= {*old.fields} - {*old.optional}


def released():
    return msgspec.json.Decoder(Encoding).decode_lines(FIXTURE.read_bytes())


def unreadable(structs):
    """The released encodings that none of these structs can read."""
    current = [encoding_of(struct) for struct in structs]
    return [old for old in released() if not any(can_read(new, old) for new in current)]


def without_rename(struct, name):
    """A copy of the struct that encodes one field under its Python name."""
    config, fields = struct.__struct_config__, msgspec.structs.fields(struct)
    return msgspec.defstruct(
        struct.__name__,
        [(field.name, object) if field.required else (field.name, object, None) for field in fields],
        rename={field.name: field.encode_name for field in fields if field.name != name},
        tag=config.tag,
        tag_field=config.tag_field,
        array_like=config.array_like,
        kw_only=True,
    )


def test_every_released_struct_can_still_be_read():
    assert unreadable(agent_structs()) == []


def test_dropping_any_rename_is_noticed():
    structs, released_names = list(agent_structs()), {name for old in released() for name in old.fields}
    renamed = [
        (struct, field.name)
        for struct in structs
        if not struct.__struct_config__.array_like
        for field in msgspec.structs.fields(struct)
        if field.name != field.encode_name and field.encode_name in released_names
    ]
    assert renamed
    baseline = len(unreadable(structs))
    for struct, name in renamed:
        changed = [without_rename(other, name) if other is struct else other for other in structs]
        assert len(unreadable(changed)) > baseline, f"{struct.__name__}.{name}"


@pytest.mark.parametrize(
    ("changes", "is_readable"),
    [
        ({"name": "Renamed"}, True),
        ({"fields": ["a", "b", "c"], "optional": ["b", "c"]}, True),
        ({"fields": ["a", "b", "c"]}, False),
        ({"fields": ["b", "a"]}, False),
        ({"fields": ["a"]}, False),
        ({"optional": []}, False),
        ({"tag": ("type", "other")}, False),
        ({"array_like": False}, False),
    ],
)
def test_a_struct_may_only_gain_optional_fields(changes, is_readable):
    old = Encoding("Old", ["a", "b"], optional=["b"], tag=("type", "old"), array_like=True)
    assert can_read(msgspec.structs.replace(old, **changes), old) == is_readable


if __name__ == "__main__":
    for struct in agent_structs():
        if not struct.__subclasses__() or struct.__struct_fields__:  # an empty base class is never encoded
            print(json.dumps(msgspec.to_builtins(encoding_of(struct))))
