import os
import re
import shlex

import pytest

from volrep.agent.base.errors import BadValue
from volrep.cli import nodes
from volrep.cli.env_file import VARIABLES, read_env_file
from volrep.cli.installation import SHIPPED

TEXT = 'VOLREP_NAME=db1\n\n# a comment\nVOLREP_DIR="/srv/état 1"\n'


def read(tmp_path, content, **options):
    (tmp_path / "env").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_env_file(tmp_path / "env", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    expected = {"VOLREP_NAME": "db1", "VOLREP_DIR": os.fsdecode("/srv/état 1".encode())}
    assert read(tmp_path, TEXT.replace("\n", line_end).encode(encoding)) == expected


@pytest.mark.parametrize(
    "line",
    ["VOLREP_DIR=/a b#c", "export VOLREP_DIR='/a b#c'", '  volrep_dir = "/a b#c" ', "VOLREP_DIR=/a b#c  # it's here"],
)
def test_ways_to_write_a_line(tmp_path, line):
    assert read(tmp_path, line) == {"VOLREP_DIR": "/a b#c"}


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("a.img b.img", ["a.img", "b.img"]), ('"a.img b.img"', ["a.img", "b.img"]), ("", []),
        ("my db.img", ["my db.img"]), ('"my db.img"', ["my db.img"]),
        ('"my db.img" a.img # two', ["my db.img", "a.img"]),
    ],
)  # fmt: skip
def test_images_are_split_and_lie_beside_the_file(tmp_path, typed, names):
    (tmp_path / "my db.img").touch()
    found = shlex.split(read(tmp_path, f"VOLREP_IMAGES={typed}")["VOLREP_IMAGES"])
    assert found == [str(tmp_path / name) for name in names]


@pytest.mark.parametrize(
    ("line", "named"),
    [
        (b"VOLREP_LISTNE=:1", "'VOLREP_LISTEN'"), (b"METRICS=:1", "'VOLREP_METRICS'"), (b"--listen :1", "NAME=VALUE"),
        (b"VOLERP_SITE=x", "'VOLREP_SITE'"), (b'VOLREP_DIR="/a', "quote"), (b"VOLREP_DIR=/\xe9", "UTF-8"),
        ("VOLREP_DIR=\u201c/a\u201d".encode(), "quotes"),
    ],
)  # fmt: skip
def test_a_mistake_is_refused_with_its_line(tmp_path, line, named):
    with pytest.raises(BadValue, match=f"line 2: .*{named}"):
        read(tmp_path, b"# caf\xe9\r\n" + line)


def test_other_variables_pass_and_one_variable_can_be_read_past_mistakes(tmp_path):
    assert read(tmp_path, "PGDATA=/srv/db\nPG_DIR=x") == {"PGDATA": "/srv/db", "PG_DIR": "x"}
    assert read(tmp_path, "nonsense\nVOLREP_DIR=/a", only="VOLREP_DIR") == {"VOLREP_DIR": "/a"}


def test_every_option_of_start_and_every_example_is_a_known_variable(tmp_path):
    assert {f"VOLREP_{option.name.upper()}" for option in nodes.start.params} - set(VARIABLES) == {"VOLREP_ENV_FILE"}
    examples = re.findall(r"^#(VOLREP_.*)", (SHIPPED / "volrep.env").read_text(), re.MULTILINE)
    assert len(read(tmp_path, "\n".join(examples))) == len(examples) > 0
