"""The threads that a keeper with a head keeps, as starting one under memory pressure would stop the head's link."""

import threading

from volrep.agent.keeper.lanes import Lanes


def test_work_runs_on_the_threads_that_stand_by():
    lanes, together = Lanes(), threading.Barrier(3, timeout=30)
    lanes.keep_threads(3)
    existing = set(threading.enumerate())

    def meet():
        together.wait()
        return threading.current_thread()

    results = [lanes.submit(lane, meet) for lane in "abc"]
    assert {result.result(30) for result in results} <= existing


def test_stalled_lanes_that_hold_all_those_threads_hold_up_no_other():
    lanes, disk_is_back, order = Lanes(), threading.Event(), []
    lanes.keep_threads(1)
    lanes.submit("stalled", lambda: order.append(disk_is_back.wait(30)))
    behind = lanes.submit("stalled", lambda: order.append("behind"))
    lanes.submit("other", lambda: order.append("other")).result(30)
    disk_is_back.set()
    behind.result(30)
    assert order == ["other", True, "behind"]
