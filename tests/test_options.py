"""What is typed after `volrep start`: options, addresses and tokens."""

import pytest

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.layout import FILE_FORMAT, Layout
from volrep.agent.cluster.options import load_options
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.tokens import Token, parse_token

TOKEN = Token(Address("2001:db8::1", 7440), "ab" * 16, bytes(range(16)))


@pytest.mark.parametrize(
    ("key", "typed", "stored"),
    [
        ("listen", " 9000 ", ":9000"), ("advertise", "db.example.com", "db.example.com:7440"),
        ("metrics", "localhost", "localhost:7441"), ("metrics", "OFF", None), ("site", "none", ""),
        ("capacity", "2.5", 2.5), ("capacity", "512G", 0.5), ("etcd", "a, HTTPS://b:1/", ["http://a:2379", "https://b:1"]),
        ("keep_history", "30d", 30 * 86400), ("keep_history", " 2 Weeks", 14 * 86400), ("keep_history", "90m", 5400),
        ("keep_history", "Off", None), ("keep_history", "0", None),
    ],
)  # fmt: skip
def test_spellings(tmp_path, key, typed, stored):
    assert getattr(load_options(Layout(tmp_path), {key: typed}), key) == stored


@pytest.mark.parametrize(
    ("key", "typed"),
    [
        ("name", "../a"), ("listen", "a:0"), ("advertise", "0.0.0.0"), ("metrics", "a b"), ("capacity", "-1"),
        ("capacity", "nan"), ("etcd", "ftp://a"), ("etcd_ca", "/no/such/file"),
        ("keep_history", "30"), ("keep_history", "1M"), ("keep_history", "1 month"), ("keep_history", "5ms"),
    ],
)  # fmt: skip
def test_a_refusal_names_the_option(tmp_path, key, typed):
    with pytest.raises(BadValue, match=f"^--{key.replace('_', '-')}:"):
        load_options(Layout(tmp_path), {key: typed})


def test_options_are_remembered_until_changed(tmp_path):
    layout = Layout(tmp_path)
    load_options(layout, {"name": "a", "site": "x", "metrics": "9100"}).save(layout)
    again = load_options(layout, {"metrics": "none"})
    assert (again.name, again.site, again.metrics) == ("a", "x", None)


@pytest.mark.parametrize(
    ("content", "kind"),
    [("{", VolrepError), ('{"format": 1, "name": 7}', VolrepError), (f'{{"format": {FILE_FORMAT + 1}}}', Refused)],
)
def test_a_damaged_or_newer_file_is_named(tmp_path, content, kind):
    (tmp_path / "node.json").write_text(content)
    with pytest.raises(kind, match=r"node\.json"):
        load_options(Layout(tmp_path), {})


def test_addresses():
    table = {
        "host": ("host", 7440), "host:1": ("host", 1), ":1": ("", 1), "*:1": ("", 1), "80": ("", 80),
        "::1": ("::1", 7440), "[::1]": ("::1", 7440), "[::1]:65535\r": ("::1", 65535),
    }  # fmt: skip
    assert {text: parse_address(text) for text in table} == table
    assert all(parse_address(str(Address(*pair))) == pair for pair in table.values())


@pytest.mark.parametrize("text", ["", "host:", "host:65536", "host:-1", "a b:1", "[::1", "a:b:c", "http://a:1", "a..b"])
def test_bad_addresses(text):
    with pytest.raises(BadValue):
        parse_address(text)


def test_a_token_survives_a_paste():
    text = str(TOKEN)
    pastes = [text, f"  {text}\r\n", f'"{text}"', text.upper(), f"{text[:40]}\n  {text[40:]}", f"\ufeff{text}"]
    assert set(map(parse_token, pastes)) == {TOKEN}


def test_a_token_that_is_cut_short_or_has_one_wrong_letter_is_refused():
    text = str(TOKEN)
    for at in range(len(text) - 1):  # part of the last letter is padding
        for damaged in (text[:at], text[:at] + ("b" if text[at] == "a" else "a") + text[at + 1 :]):
            with pytest.raises(BadValue):
                parse_token(damaged)
