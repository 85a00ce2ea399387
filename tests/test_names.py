import pytest
from hypothesis import given
from hypothesis import strategies as st

from volrep.agent.base.errors import BadValue
from volrep.agent.base.names import MAX_NAME_LENGTH, check_name, no_such, plain_name


@pytest.mark.parametrize("name", ["db", "DB-1.old_x", "7", "x" * MAX_NAME_LENGTH])
def test_plain_names_pass(name):
    assert check_name(f" {name}\r\n", "volume") == name


@pytest.mark.parametrize(
    "name", ["", "..", "../x", "a/b", "-f", "a b", "a\nb", 'a"b', "a%i", "$(x)", "a@b", "\x1b[2J", "é", "x" * 64]
)
def test_a_name_that_could_mean_something_else_is_refused_in_plain_text(name):
    with pytest.raises(BadValue) as refusal:
        check_name(name, "volume")
    assert str(refusal.value).isprintable()


@given(st.text("aZ09._-/ \n\0éß½\u0301漢", max_size=80))
def test_the_plain_form_of_any_text_is_a_name_or_nothing(text):
    assert not (name := plain_name(text)) or check_name(name, "volume") == name


def test_the_plain_form_keeps_what_it_can():
    assert plain_name("Données (old)") == "Donnees-old"


def test_a_misspelling_suggests_the_nearest_and_anything_else_lists_all():
    near, far = (str(no_such("volume", typed, ["Ledger", "mail"])) for typed in ("ledgre", "xyz"))
    assert "Ledger" in near and "mail" not in near
    assert "Ledger" in far and "mail" in far
