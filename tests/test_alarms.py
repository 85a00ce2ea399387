"""When the `alert` hook is told of a warning, on a clock that the test moves."""

import re
from pathlib import Path

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.base.layout import read_json
from volrep.agent.node.alarms import Alarms, Alert, Record

ROOT = Path(__file__).parent.parent


def lag(seconds=0, volume="db"):
    return Alert("begin", volume, "backup-lag", "b", f"Backup b is {seconds} s behind.", "now")


def watch(alarms, seconds, *warnings, is_hidden=False):
    for _ in range(seconds):
        alarms.observe(1, "later", warnings, lambda _: is_hidden)


def deliver(alarms, now=0):
    told = []
    while alert := alarms.due(now):
        alarms.delivered(alert)
        told.append(alert.event)
    return told


def test_a_brief_warning_is_not_told_and_a_lasting_one_is_told_once():
    alarms = Alarms(10, Record())
    for _ in range(3):
        watch(alarms, 8, lag())
        watch(alarms, 12)
    assert deliver(alarms) == []
    for seconds in range(100):
        watch(alarms, 1, lag(seconds))
    assert deliver(alarms) == ["begin"]
    watch(alarms, 100, is_hidden=True)
    watch(alarms, 9)
    assert deliver(alarms) == []
    watch(alarms, 3)
    assert deliver(alarms) == ["end"]


def test_two_looks_with_a_long_gap_between_them_prove_nothing():
    alarms = Alarms(10, Record())
    for _ in range(2):
        alarms.observe(600, "later", [lag()], lambda _: False)
    assert deliver(alarms) == []


@given(st.integers(1, 60), st.integers(1, 500))
def test_a_warning_that_comes_and_goes_for_hours_is_told_a_few_times(on_seconds, off_seconds):
    alarms, told = Alarms(10, Record()), []
    for _ in range(7200 // (on_seconds + off_seconds)):
        watch(alarms, on_seconds, lag())
        watch(alarms, off_seconds)
        told += deliver(alarms)
    watch(alarms, 620)
    told += deliver(alarms)
    assert told == len(told) // 2 * ["begin", "end"] and len(told) <= 6
    assert told or (on_seconds <= 10 and off_seconds >= 10)


def test_a_failing_hook_loses_no_alarm_holds_up_no_other_and_is_owed_few():
    alarms = Alarms(10, Record())
    for _ in range(5):
        watch(alarms, 15, lag())
        watch(alarms, 700)
    watch(alarms, 15, lag(volume="mail"))
    alarms.failed(alarms.due(0), 0)
    assert alarms.due(0).volume == "mail" and deliver(alarms) == ["begin"] and alarms.is_failing
    assert deliver(alarms, now=5) == ["begin", "end"] and not alarms.is_failing


def test_a_stored_record_is_taken_up_without_a_repeat_or_a_false_end():
    alarms = Alarms(10, msgspec.convert(read_json(ROOT / "tests/fixtures/alerts-1.json"), Record))
    assert alarms.due(0).key == "node-offline/c" and deliver(alarms) == ["end"]
    watch(alarms, 25)
    watch(alarms, 20, lag())
    assert deliver(alarms) == []
    watch(alarms, 12)
    assert deliver(alarms) == ["end"]


def test_the_manual_lists_every_kind_of_warning():
    source = "".join(path.read_text() for path in (ROOT / "agent").rglob("*.py"))
    kinds = set(re.findall(r'(?:Concern|note_trouble)\(\s*"([a-z-]+)"', source))
    assert len(kinds) > 25 and kinds <= set(re.findall("`([a-z-]+)`", (ROOT / "docs/monitoring.md").read_text()))
