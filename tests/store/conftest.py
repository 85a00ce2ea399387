import contextlib

import pytest

from .images import make_disks


@pytest.fixture
def new_disks():
    with contextlib.ExitStack() as opened:
        yield lambda *sizes: opened.enter_context(contextlib.closing(make_disks(*sizes)))
