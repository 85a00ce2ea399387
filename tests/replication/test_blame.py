import pytest

from volrep.agent.replication.primary.blame import PRIMARY, Grade, Version, judge

_GRADES = {"+": Grade.SOUND, "?": Grade.UNCHECKED, "~": Grade.TOUCHED, "!": Grade.DAMAGED}
_NODES = {"a": PRIMARY, "b": "b", "c": "c"}


def versions(text):
    """Each word is a copy, from the primary on: its contents, or - for none, and its grade."""
    words = zip(_NODES.values(), text.split(), strict=False)
    return {node: Version(None if word[0] == "-" else word[0].encode(), _GRADES[word[1]]) for node, word in words}


@pytest.mark.parametrize(
    ("copies", "options", "right", "wrong", "differing"),
    [
        ("x? x+", {}, b"x", "", ""),
        ("r? x+", {}, b"x", "a", "b"),
        ("x? r!", {}, None, "b", "b"),
        ("x? r?", {}, None, "", "b"),
        ("x? -?", {}, None, "", "b"),
        ("r? r? x+", {}, b"x", "ab", "bc"),
        ("x? -? x+", {}, b"x", "b", "b"),
        ("r? x? x?", {}, b"x", "a", "bc"),
        ("r? x? r?", {}, None, "", "b"),
        ("r? x~ x~", {}, None, "", "bc"),
        ("-! x?", {}, b"x", "a", "b"),
        ("-! x~", {}, None, "a", "b"),
        ("-! -?", {}, None, "a", "b"),
        ("-! r!", {}, None, "ab", "b"),
        ("r? x+ r+", {}, None, "", "b"),
        ("r? x+ r+", {"trusted": "b"}, b"x", "ac", "bc"),
        ("r? x+", {"trusted": PRIMARY}, b"r", "b", "b"),
        ("r! s!", {"trusted": PRIMARY}, b"r", "b", "b"),
        ("x? r!", {"trusted": "b"}, None, "b", "b"),
        ("r? x?", {"cached": b"x"}, b"x", "a", "b"),
        ("x? x?", {"cached": b"r"}, None, "", ""),
        ("r? -?", {"cached": b"x"}, None, "", "b"),
    ],
)
def test_a_copy_is_blamed_only_on_evidence(copies, options, right, wrong, differing):
    ruling = judge(versions(copies), **options)
    assert (ruling.right, ruling.wrong, ruling.differing) == (right, {_NODES[name] for name in wrong}, {*differing})
    assert ruling.is_disputed == (copies == "r? x+ r+" and not options)
