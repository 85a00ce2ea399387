"""The judges must fail on planted violations, and pass the nearest history that is allowed."""

import pytest

from chaos import plan
from chaos.hook_record import HookRecord
from chaos.oracle import BLOCK, SIZE_BYTES, Oracle, Violation
from chaos.trial import check_log


class Primary:
    """A disk in memory, with a client that reports to the oracle."""

    def __init__(self, oracle, name, data=bytes(SIZE_BYTES)):
        self.data, self._oracle, self._session = data, oracle, oracle.open_session(name, data)

    def write(self, block, *, acknowledged=True):
        self.data = with_block(self.data, block, self._oracle.begin_write(self._session, block))
        if acknowledged:
            self._oracle.end_write(self._session, block)
        return self.data

    def flush(self):
        self._oracle.end_flush(self._session)


def with_block(data, block, held=bytes(BLOCK)):
    return data[: block * BLOCK] + held + data[(block + 1) * BLOCK :]


@pytest.fixture
def oracle():
    return Oracle()


def test_only_a_prefix_of_the_writes_is_a_moment(oracle):
    a = Primary(oracle, "a")
    for data in [a.write(block) for block in range(3)]:
        oracle.saw_backup("b", data)
    with pytest.raises(Violation, match="no moment"):
        oracle.saw_backup("b", with_block(a.data, 1))


def test_a_flipped_bit_a_misplaced_block_and_a_short_image_are_found(oracle):
    data = Primary(oracle, "a").write(0)
    for wrong in (data[:-1] + b"\1", with_block(data, 1, data[:BLOCK]), data[:-BLOCK]):
        with pytest.raises(Violation, match=r"garbled|bytes"):
            oracle.judge(wrong, "an export")


def test_a_power_cut_excuses_only_the_loss_of_unflushed_writes(oracle):
    a = Primary(oracle, "a")
    a.write(0)
    a.flush()
    a.write(1)
    a.write(2)
    oracle.lost_power("a")
    oracle.open_session("a", with_block(a.data, 1))
    with pytest.raises(Violation, match="no moment"):
        oracle.open_session("a", with_block(a.data, 0))


def test_a_power_cut_excuses_nothing_on_a_backup(oracle):
    a = Primary(oracle, "a")
    a.write(0)
    oracle.saw_backup("a", a.write(1))
    oracle.lost_power("a")
    with pytest.raises(Violation, match="no moment"):
        oracle.saw_backup("a", with_block(a.data, 0))


def test_a_successor_may_lack_a_write_only_if_it_was_not_flushed(oracle):
    a = Primary(oracle, "a")
    early = a.write(0)
    a.write(1)
    b = Primary(oracle, "b", early)
    b.write(2)
    b.flush()
    with pytest.raises(Violation, match="lacks flushed"):
        Primary(oracle, "c", early).write(3)


def test_a_superseded_primary_may_be_sent_a_write_but_not_acknowledge_it(oracle):
    a = Primary(oracle, "a")
    Primary(oracle, "b", a.write(0)).write(1)
    a.write(2, acknowledged=False)
    with pytest.raises(Violation, match="b had acknowledged"):
        a.write(3)


def test_copies_at_rest_must_be_equal_and_have_every_flushed_write(oracle):
    a = Primary(oracle, "a")
    early, late = a.write(0), a.write(1)
    a.flush()
    with pytest.raises(Violation, match="differ"):
        oracle.judge_at_rest({"a": late, "b": early})
    with pytest.raises(Violation, match="lacks flushed"):
        oracle.judge_at_rest({"a": early, "b": early})
    oracle.judge_at_rest({"a": late, "b": late})


def test_loss_is_allowed_only_until_the_cluster_has_settled(oracle):
    a = Primary(oracle, "a")
    early = a.write(0)
    a.write(1)
    a.flush()
    oracle.allow_loss()
    oracle.judge_at_rest({"b": Primary(oracle, "b", early).write(2)})
    with pytest.raises(Violation, match="lacks flushed"):
        oracle.judge_at_rest({"b": early})


@pytest.mark.parametrize(
    ("runs", "backup_after", "is_promoted"),
    [("demote promote", 1, True), ("promote demote", 0, False), ("promote", 1, False), ("", 0, False)],
)
def test_promote_must_have_run_last_and_in_this_term(tmp_path, runs, backup_after, is_promoted):
    record = HookRecord(tmp_path / "runs", is_primary=False)
    (tmp_path / "runs").write_text(runs)
    record.was_backup_after(backup_after)
    assert record.is_promoted() == is_promoted


@pytest.mark.parametrize("line", ["Traceback (most recent call last):", "the agent was killed by signal 11; starting"])
def test_a_crash_in_a_log_is_found(line):
    check_log("a", planned := "the agent was killed by signal 9; starting it again\n")
    with pytest.raises(Violation):
        check_log("a", planned + line)


def test_a_seed_fixes_the_faults():
    assert list(plan.rounds(1, "auto", 60)) == list(plan.rounds(1, "auto", 60)) != list(plan.rounds(2, "auto", 60))
