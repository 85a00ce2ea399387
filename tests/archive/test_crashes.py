from archive import crashes


def test_every_point_is_a_moment_of_the_past_whatever_fails():
    seen = crashes.run(range(12))
    met = ["point by a", "point by b", "point by c", "mark by a", "mark by b", "merge", "base", "resumed", "deleted"]
    met += ["base over several points", "StoreError", "Superseded", "kill", "primary's power", "backup's power"]
    assert [event for event in met if not seen[event]] == []
