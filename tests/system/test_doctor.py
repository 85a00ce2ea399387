"""`volrep doctor` on running, stopped and absent nodes."""

import socket
from pathlib import Path

import pytest

from volrep.agent.base.layout import Layout
from volrep.agent.operations.doctor.examining import judge_peer
from volrep.agent.operations.doctor.host import check_hooks, check_kernel, check_privileges
from volrep.agent.operations.doctor.space import judge_space

from support.machine import GIB, MIB, eventually
from support.nodes import Node


def levels(node, code):
    report = node.json("doctor", code=code)
    assert report["passed"] == (code == 0)
    assert all(finding["advice"] for finding in report["findings"] if finding["level"] == "problem")
    return {(finding["check"], finding["level"]) for finding in report["findings"]}


def test_it_follows_a_node_through_its_life(lab):
    unborn = Node(lab, "unborn")
    assert ("agent", "ok") in levels(unborn, 0) and not unborn.directory.exists()
    a, b = lab.node("a"), lab.node("b")
    a.add(4 * MIB, "--set", "log-size=900T")
    assert {("peer", "ok"), ("agent", "ok"), ("quorum", "warning"), ("space", "warning")} <= levels(a, 0)
    covers = a.volume()["disks"][0]["file"] is not None
    a.kill()
    eventually(lambda: not all(node["online"] for node in b.status()["nodes"]))
    assert ("peer", "problem") in levels(b, 1)
    with socket.create_server(("127.0.0.1", a.port)):
        found = levels(a, 1)
    assert {("agent", "problem"), ("port", "problem"), ("peer", "ok")} <= found
    assert (("mounts", "problem") in found) == covers and ("image", "problem") not in found
    (a.directory / "node.json").write_text("{")
    assert ("state", "problem") in levels(a, 1)
    assert "node.json" in a.volrep("doctor", code=1).stdout


@pytest.mark.root
def test_a_node_whose_mounts_are_hidden_is_pointed_out(lab):
    node = lab.node("a", prefix=["unshare", "--mount"])
    node.prefix = []
    assert ("namespace", "warning") in levels(node, 0)


@pytest.mark.parametrize(
    ("name", "content", "mode", "level"),
    [
        ("promote", b"#!/bin/sh\n", 0o700, "ok"),
        ("promote", b"#! /bin/sh -e\n", 0o755, "ok"),
        ("promote", b"#!/bin/sh\n", 0o600, "problem"),
        ("promote", b"#!/bin/sh\n", 0o777, "problem"),
        ("promote", b"#!/bin/sh\r\n", 0o700, "problem"),
        ("promote", b"\xef\xbb\xbf#!/bin/sh\n", 0o700, "problem"),
        ("promote", b"#!/no/such/shell\n", 0o700, "problem"),
        ("promote", b"", 0o700, "problem"),
        ("promote.sh", b"#!/bin/sh\n", 0o700, "warning"),
        ("freeze", b"#!/bin/sh\n", 0o700, "problem"),
    ],
)
def test_hooks(tmp_path, name, content, mode, level):
    (tmp_path / "hooks").mkdir()
    (tmp_path / "hooks" / name).write_bytes(content)
    (tmp_path / "hooks" / name).chmod(mode)
    assert list(check_hooks(Layout(tmp_path)))[-1].level == level


@pytest.mark.parametrize(
    ("change", "level"),
    [({}, "ok"), ({"version": "0.9"}, "warning"), ({"skew_seconds": 60}, "warning"), ({"online": False}, "problem")],
)
def test_peers(change, level):
    peer = {"name": "b", "address": "b:7440", "online": True, "error": None, "version": "1.0", "skew_seconds": 0}
    assert judge_peer(peer | change, "1.0").level == level


@pytest.mark.parametrize(
    ("free", "need", "level"), [(9 * GIB, GIB, "ok"), (GIB, 2 * GIB, "warning"), (MIB, 0, "problem")]
)
def test_space(free, need, level):
    assert judge_space(Path("/srv"), free, need).level == level


def test_kernels():
    releases = ("4.19.0-21-amd64", "5.4.0", "5.10.0", "6.1-rc2")
    assert [check_kernel(release).level for release in releases] == ["warning", "warning", "ok", "ok"]


@pytest.mark.parametrize(
    ("lacking", "warned"),
    [((), []), (("root", "mount"), ["privileges"]), (("mount",), ["fuse"]), (("loop", "flusher"), ["loop", "flusher"])],
)
def test_privileges(lacking, warned):
    able = {key: key not in lacking for key in ("root", "mount", "loop", "flusher", "memory_limited")}
    assert [finding.check for finding in check_privileges(able) if finding.advice] == warned
