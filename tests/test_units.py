import pytest
from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.base import units
from volrep.agent.base.errors import BadValue

GIB = 1 << 30
SIZES = {
    "10G": 10 * GIB, "10GiB": 10 * GIB, "10gi": 10 * GIB, "10 gb": 10**10, "1.5t": 1536 * GIB, ".5K": 512, "512": 512,
    " 4096 bytes\r\n": 4096, "1,048,576": 1 << 20, "1_000B": 1000, "10\u00a0GiB": 10 * GIB,
}  # fmt: skip
RATES = {
    "100Mbit": 12_500_000, "100 Mbps": 12_500_000, "100mbps": 12_500_000, "100Mb/s": 12_500_000, "8Kibit": 1024,
    "5MiB/s": 5 << 20, "5M": 5 << 20, "5MB/s": 5 * 10**6, "5 MBps": 5 * 10**6, "1 Gbit/s": 125 * 10**6,
}  # fmt: skip
DURATIONS = {
    "90s": 90, "90": 90, "1h30m": 5400, "1H 30M": 5400, "1.5 hours": 5400, "250ms": 0.25, "2 weeks": 14 * 86400,
    "1 hour, 30 minutes": 5400, "1 hour and 30 min": 5400,
}  # fmt: skip
NEVER = ["", " ", "-1", "ten", "1,5", "0,500", "1e3", "nan", "inf", "1.2.3", "\u0661\u0660", "9" * 5000]


@pytest.mark.parametrize(
    ("parse", "table"), [(units.parse_size, SIZES), (units.parse_rate, RATES), (units.parse_duration, DURATIONS)]
)
def test_ordinary_spellings(parse, table):
    assert {text: parse(text) for text in table} == table


@pytest.mark.parametrize(
    ("parse", "others"),
    [
        (units.parse_size, ["10Gbit", "1,5G", "10 G B", "8E"]),
        (units.parse_rate, ["5MB/h", "fast"]),
        (units.parse_duration, ["1h30", "1:30", "1 month", "1,5h"]),
    ],
)
def test_what_is_doubtful_is_refused(parse, others):
    for text in (*NEVER, *others):
        with pytest.raises(BadValue):
            parse(text)


@given(st.integers(0, 1 << 20), st.sampled_from([1, 1000, 1024, 10**9, GIB]))
def test_a_size_reads_back_exactly(count, unit):
    assert units.parse_size(units.spell_size(count * unit)) == count * unit


@given(st.integers(0, 10**11))
def test_a_duration_reads_back_exactly(milliseconds):
    assert units.parse_duration(units.spell_duration(milliseconds / 1000)) == milliseconds / 1000


@given(st.text("0123456789.,_ kMgibs/hm", max_size=12))
def test_nothing_but_a_bad_value_is_raised(text):
    for parse in (units.parse_size, units.parse_rate, units.parse_duration):
        try:
            assert parse(text) >= 0
        except BadValue as error:
            assert repr(text) in str(error)


def test_rounded_amounts():
    assert [units.about_size(n) for n in (0, 999, 1023, 1536, 150 << 20)] == [
        "0 B",
        "999 B",
        "1.0 KiB",
        "1.5 KiB",
        "150 MiB",
    ]
    assert [units.about_duration(n) for n in (0, 0.26, 45, 600, 7200)] == ["0 s", "0.3 s", "45 s", "10 min", "2.0 h"]
