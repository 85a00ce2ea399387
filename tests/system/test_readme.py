"""The README's commands, typed as they stand on two hosts, and the manual's links."""

import re
import shlex
from pathlib import Path

import pytest

from support.machine import run
from support.network import Network
from support.nodes import Node, assert_same

_ROOT = Path(__file__).parents[2]


@pytest.mark.root
def test_the_readmes_commands(lab):
    network, hosts, token = Network(lab), {}, None
    for name in ("backup", "primary"):
        inside, address = network.host(name)
        named = ["unshare", "--uts", "sh", "-c", f'hostname {name} && exec "$@"', "sh"]
        hosts[name] = Node(lab, name, host=address, prefix=[*inside, *named])
    lines = re.findall(r"^    (backup|primary)\$ +(.*)$", (_ROOT / "README.md").read_text(), re.MULTILINE)
    for name, line in lines:
        host, (program, *arguments) = hosts[name], shlex.split(line, comments=True)
        if program != "volrep":
            # The link's name is shared by the whole machine, and only the test's own device may be written.
            words = [host.frontend("device", "disk") if word == "/dev/volrep/disk" else word for word in arguments]
            run(program, *words, cwd=host.home)
        elif arguments[0] == "start":
            host.start(*(token if word == "TOKEN" else word for word in arguments[1:]))
        else:
            token = host.volrep(*arguments).stdout
    assert (hosts["primary"].volume("disk")["role"], hosts["primary"].volume("disk")["generation"]) == ("primary", 3)
    assert_same(hosts["primary"], hosts["backup"], name="disk")
    run("e2fsck", "-fn", hosts["backup"].export(name="disk"))


def test_every_link_in_the_manual_leads_somewhere():
    for page in (_ROOT / "README.md", *_ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
            if not anchor.startswith(":"):
                headings = re.findall(r"^#+ (.*)$", (page.parent / path if path else page).read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert not anchor or anchor in anchors, (page.name, path, anchor)
