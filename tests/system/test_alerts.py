"""The `alert` hook on real nodes."""

import http.server
import re
import textwrap
import threading
from pathlib import Path

from volrep.agent.base.layout import read_json

from support.machine import MIB, eventually, run, throughout
from support.nbd import Export
from support.nodes import Node

_QUICK = {"VOLREP_ALERT_DELAY": "1s", "VOLREP_HOOK_TIMEOUT": "2s"}


def test_a_backup_tells_of_its_dead_primary_whatever_becomes_of_the_hook(lab):
    (b := Node(lab, "b")).environment |= _QUICK
    b.start(*b.options)
    a = lab.node("a")
    a.add(MIB)
    told, tried, well = (lab.new_path() for _ in range(3))
    told.touch()
    fields = "$VOLREP_ALERT|$VOLREP_ALERT_ID|$1|$VOLREP_ALERT_SUBJECT|$VOLREP_NODE|$VOLREP_ALERT_MESSAGE"
    b.hook(
        "alert", f'[ -e {well} ] && exec echo "{fields}" >> {told}; mkdir {tried} && exit 7; touch {tried}/2; sleep 60'
    )

    warnings = {"node-offline/a": ("", "a", "b"), "v/not-serving": ("v", "", "b")}

    def runs(key):
        """A busy machine can add other warnings while `a` comes back."""
        found = [line.split("|") for line in told.read_text().splitlines()]
        return [(event, *rest[:3]) for event, its_key, *rest in found if its_key == key]

    def kinds():
        return [warning["kind"] for warning in b.status()["warnings"]]

    def is_saved():
        return {"node-offline", "not-serving"} <= {owed["kind"] for owed in (read_json(record) or {}).get("owed", [])}

    record = b.directory / "alerts.json"
    a.kill()
    eventually(lambda: "alert-hook" in kinds())
    eventually(lambda: (tried / "2").exists() and is_saved())
    b.kill_agent()  # while the hook hangs
    a.start()
    a.wait()
    well.touch()
    for key, variables in warnings.items():
        eventually(lambda key=key: len(runs(key)) >= 2)
        assert runs(key) == [("begin", *variables), ("end", *variables)]
    assert "volrep failover v" in told.read_text()
    eventually(lambda: not kinds())


def test_the_manuals_hook_posts_once_while_a_figure_moves(lab):
    posts = []

    class Receiver(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(f"{self.headers['Title']} {self.rfile.read(int(self.headers['Content-Length'])).decode()}")
            self.send_response(200 if len(posts) > 1 else 503)
            self.end_headers()

    server = lab.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Receiver))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    lab.callback(server.shutdown)
    manual = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
    example = textwrap.dedent(re.search(r"^    #!/bin/sh\n((?:    .*\n)+)", manual, re.MULTILINE)[1])
    script, count = re.subn(r"https://\S+", f"http://127.0.0.1:{server.server_port}/", example)
    assert count == 1
    (a := Node(lab, "a")).environment |= _QUICK | {"no_proxy": "*"}
    a.start(*a.options)
    b = lab.node("b")
    a.add(MIB, "--set", "rpo=1s")
    b.kill()
    Export(a).put(0, b"unreplicated")
    a.hook("alert", script)

    def is_told_once():
        accepted = [post for post in posts[1:] if " v/backup-lag/b Backup b is " in post]
        return len(accepted) == 1 and posts[1:].count(posts[0]) == 1

    eventually(is_told_once)
    throughout(is_told_once, 2)
    assert "hook alert" in [
        found["subject"] for found in a.json("doctor", code=None)["findings"] if found["level"] == "ok"
    ]


def test_a_bad_delay_stops_the_start(lab):
    a = Node(lab, "a")
    done = run(a.program, "start", *a.options, env=a.environment | {"VOLREP_ALERT_DELAY": "soon"}, check=False)
    assert done.returncode == 2 and "VOLREP_ALERT_DELAY" in done.stderr
