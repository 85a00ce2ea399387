import os
import signal

import pytest
from hypothesis import settings

from support.machine import has_devices
from support.nodes import Lab

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# A shell starts background jobs with SIGINT ignored, and the programs under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and not has_devices():
        if os.environ.get("CI") and os.path.exists("/dev/fuse") and os.path.exists("/dev/loop-control"):
            pytest.fail("this machine has FUSE and loop devices, so CI must run as root")
        pytest.skip("needs root, FUSE and loop devices")


@pytest.fixture
def lab():
    with Lab() as made:
        yield made
        logs = {node.name: node.log for node in made.nodes}
    for name, log in logs.items():
        print(f"--- node {name}\n{log[-6000:]}")
    assert not [name for name, log in logs.items() if "Traceback" in log], "a node failed unexpectedly"
