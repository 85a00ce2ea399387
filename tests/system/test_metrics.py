"""Metrics from real nodes, and the example alerts."""

import json
import re
import shutil
import socket
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from volrep.agent.node.metrics import MAX_CONNECTIONS
from volrep.cli.installation import SHIPPED

from support.machine import MIB, eventually, run, unused_port
from support.nodes import Node

RULES = SHIPPED / "volrep.rules.yml"
needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool, from prometheus")


def page(port, path="/metrics"):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}{path}", timeout=30) as answer:
        return answer.read().decode()


def value(port, name, **labels):
    samples = (sample for family in text_string_to_metric_families(page(port)) for sample in family.samples)
    return next((s.value for s in samples if s.name == f"volrep_{name}" and labels.items() <= s.labels.items()), None)


def pair(lab, *options):
    ports = unused_port(), unused_port()
    a, b = (lab.node(name, "--metrics", f"127.0.0.1:{port}", *options) for name, port in zip("ab", ports, strict=True))
    (image := a.home / "v.img").write_bytes(b"compressible " * (MIB // 4) + bytes(3 * MIB // 4))
    a.volrep("add", "v", "--image", image, "--set", "rpo=1m30s")
    a.wait()
    return a, b, ports


def test_both_nodes_report_the_stream_and_the_backup_reports_its_loss(lab):
    a, b, ports = pair(lab)
    b.volrep("drill", "v", "--check", "false", code=1)
    for port, role in zip(ports, ("primary", "backup"), strict=True):
        assert value(port, "volume_role", volume="v", role=role) == 1
        assert value(port, "backup_state", volume="v", backup="b", state="streaming") == 1
        assert value(port, "volume_rpo_seconds") == 90 and value(port, "volume_size_bytes") == 4 * MIB
        assert value(port, "backup_sent_bytes_total") > 0 and value(port, "backup_lag_bytes") == 0
        assert value(port, "check_passed", check="drill") == 0 and value(port, "attention") == 1
    with pytest.raises(urllib.error.HTTPError, match="404"):
        page(ports[0], "/other")
    a.kill()
    eventually(lambda: value(ports[1], "volume_serving") == 0 and value(ports[1], "node_online", node="a") == 0)
    assert value(ports[1], "backup_promotable") == 1 and value(ports[1], "backup_lag_seconds") > 0
    assert value(ports[1], "backup_lag_bytes") is None


@needs_promtool
def test_promtool_accepts_the_metrics_and_the_rules_use_only_those(lab):
    _, b, ports = pair(lab, "--keep-history", "1h")
    b.volrep("drill", "v", "--check", "true")
    b.volrep("archive", "add", "v", f"file://{lab.new_path()}", "--key-file", lab.new_path())
    b.wait()
    b.volrep("verify", "v")
    run("promtool", "check", "metrics", input=(text := page(ports[1])))
    assert set(re.findall(r"volrep_\w+", RULES.read_text())) <= set(re.findall(r"^volrep_\w+", text, re.MULTILINE))


def test_a_port_in_use_is_refused_before_anything_is_stored_and_floods_do_no_harm(lab):
    node = Node(lab, "a")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        refusal = node.volrep("start", *node.options, "--metrics", f"127.0.0.1:{port}", code=1).stderr
    assert f"127.0.0.1:{port}" in refusal and "--metrics" in refusal
    assert not list(node.directory.glob("*.json"))
    node.start(*node.options, "--metrics", f"127.0.0.1:{port}")
    agent = node.status()["agent_pid"]
    idle = [socket.create_connection(("127.0.0.1", port), 30) for _ in range(MAX_CONNECTIONS + 1)]
    assert idle[-1].recv(1) == b""
    for connection in idle[:-1]:
        connection.sendall(b"\xff\x00 not http\r\n\r\n")
        while connection.recv(4096):
            pass
    for connection in idle:
        connection.close()
    assert value(port, "quorum") == 1 and node.status()["agent_pid"] == agent


HEALTHY = {
    'up{job="volrep",instance="a"}': 1,
    'volrep_quorum{instance="a"}': 1,
    'volrep_state_free_bytes{instance="a"}': 2**34,
    'volrep_volume_serving{volume="v"}': 1,
    'volrep_volume_role{volume="v",role="primary",instance="a"}': 1,
    'volrep_volume_role{volume="v",role="primary",instance="b"}': 0,
    'volrep_volume_rpo_seconds{volume="v"}': 30,
    'volrep_volume_promotable_backups{volume="v"}': 1,
    'volrep_volume_diverged_bytes{volume="v"}': 0,
    'volrep_backup_lag_seconds{volume="v",backup="b"}': 29,
    'volrep_backup_damaged_bytes{volume="v",backup="b"}': 0,
    'volrep_backup_promotable{volume="v",backup="b"}': 1,
    'volrep_backup_state{volume="v",backup="b",state="offline"}': 0,
    'volrep_backup_state{volume="v",backup="b",state="held"}': 0,
    'volrep_kept_history_full{volume="v",instance="b"}': 0,
    'volrep_kept_history_bytes{volume="v",state="removed",instance="b"}': 4096,
    'volrep_kept_history_bytes{volume="v",state="following",instance="b"}': 4096,
    'volrep_check_passed{volume="v",check="drill"}': 1,
    'volrep_check_timestamp_seconds{volume="v",check="drill"}': 0,
    'volrep_volume_rpo_seconds{volume="lone"}': 30,
    'volrep_volume_promotable_backups{volume="lone"}': 0,
    'volrep_archive_state{volume="lone",archive="a",state="streaming"}': 1,
    'volrep_archive_state{volume="lone",archive="a",state="seeding"}': 0,
    'volrep_archive_state{volume="lone",archive="a",state="standby"}': 0,
    'volrep_archive_state{volume="lone",archive="b",state="standby"}': 1,
    'volrep_archive_lag_seconds{volume="lone",archive="a"}': 29,
    'volrep_archive_failing{volume="lone",archive="a"}': 0,
    'volrep_scrub_damaged_bytes{volume="v"}': 0,
    'volrep_scrub_repaired_bytes{volume="v"}': 0,
    'volrep_scrub_due_timestamp_seconds{volume="v"}': 0,
    'volrep_scrub_interval_seconds{volume="v"}': 86400,
}
FAULTS = {
    "VolrepDown": ("up{", 0),
    "VolrepNoQuorum": ("quorum", 0),
    "VolrepLowSpace": ("free_bytes", 1000),
    "VolrepNoPrimary": ("serving", 0),
    "VolrepTwoPrimaries": ("role", 1),
    "VolrepRpoExceeded": ("backup_lag_seconds", 31),
    "VolrepArchiveRpoExceeded": ("archive_lag_seconds", 31),
    "VolrepArchiveFailing": ("archive_failing", 1),
    "VolrepArchiveUnattended": ('"standby"', 1),
    "VolrepUnprotected": ("promotable_backups", 0),
    "VolrepWritesSetAside": ("diverged", 4096),
    "VolrepBackupDown": ('"offline"', 1),
    "VolrepReplicationHeld": ('"held"', 1),
    "VolrepKeptHistoryFull": ("history_full", 1),
    "VolrepBackupRemoved": ('"following"', None),
    "VolrepCopyDamaged": ("backup_damaged", 4096),
    "VolrepCheckFailed": ("check_passed", 0),
    "VolrepDrillOverdue": ("check_timestamp", -4 * 86400),
    "VolrepScrubFoundDamage": ("scrub_damaged", 4096),
    "VolrepScrubRepaired": ("scrub_repaired", 4096),
    "VolrepScrubOverdue": ("scrub_due", -86400),
}


@needs_promtool
def test_each_fault_fires_its_own_alert_and_no_other(tmp_path):
    def case(alert, part, faulty):
        values = {key: faulty if part in key else ok for key, ok in HEALTHY.items()}
        series = [{"series": key, "values": f"{found}+0x70"} for key, found in values.items() if found is not None]
        firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
        query = {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "65m"}
        return {"interval": "1m", "input_series": series, "promql_expr_test": [query | {"exp_samples": firing}]}

    assert RULES.read_text().count("- alert:") == len(FAULTS)
    cases = [case(None, "no series", 0), *(case(alert, *fault) for alert, fault in FAULTS.items())]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": cases}))
    run("promtool", "check", "rules", RULES)
    run("promtool", "test", "rules", tmp_path / "cases.yml")
