import pytest

from volrep.agent.base.errors import BadValue
from volrep.agent.base.settings import parse_assignments, read_settings, spelled

SPELLINGS = {
    "MODE=Sync": ("mode", "sync"),
    "rpo = 1 min": ("rpo", "1m"),
    "log_size=2g": ("log-size", "2GiB"),
    "bandwidth=100Mbit": ("bandwidth", "12500KB/s"),
    "bandwidth=off": ("bandwidth", "unlimited"),
    "window=1,000": ("window", "1000"),
    "compression=0": ("compression", "off"),
    "compression=on": ("compression", "auto"),
    "history=24h": ("history", "1d"),
    "history=none": ("history", "off"),
    "scrub=7 days": ("scrub", "7d"),
    "scrub=Never": ("scrub", "off"),
    "sector-size=4k": ("sector-size", "4096"),
    "address=2001:DB8::1/64%eth0": ("address", "2001:db8::1/64%eth0"),
}


@pytest.mark.parametrize("typed", SPELLINGS)
def test_a_setting_is_stored_in_a_spelling_that_reads_back(typed):
    key, value = SPELLINGS[typed]
    assert parse_assignments([typed]) == parse_assignments([f"{key}={value}"]) == {key: value}


def test_the_defaults_can_be_typed_back():
    assert parse_assignments(f"{key}={value}" for key, value in spelled({}).items()) == spelled({})
    settings = read_settings({"bandwidth": "1MiB/s"})
    assert (settings.mode, settings.rpo, settings.log_size, settings.bandwidth) == ("async", 30, 1 << 30, 1 << 20)


@pytest.mark.parametrize(
    ("typed", "named"),
    [
        ("bandwith=1M", "'bandwidth'"), ("mode=synch", "'sync'"), ("mode", "mode="), ("rpo=0", "1ms"),
        ("log-size=1K", "1MiB"), ("window=0", "auto"), ("compression=23", "22"), ("sector-size=1024", "4096"),
        ("address=192.0.2.1", "CIDR%INTERFACE"), ("address=192.0.2.1/24%a;b", "CIDR%INTERFACE"),
        ("scrub=1ms", "1s"), ("scrub=monthly", "duration"),
    ],
)  # fmt: skip
def test_a_refusal_names_what_would_do(typed, named):
    with pytest.raises(BadValue, match=named):
        parse_assignments([typed])
