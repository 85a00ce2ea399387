import contextlib
import tempfile
from pathlib import Path

import pytest

from .rig import Rig


@pytest.fixture
def folder():
    """Its path is short enough for a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="volrep-") as made:
        yield Path(made).resolve()


@pytest.fixture
def make_rig(folder):
    with contextlib.ExitStack() as rigs:
        yield lambda *sizes, **options: rigs.enter_context(Rig(folder, *sizes, **options))
