"""The folder for sockets whose usual path would be too long may lie in /tmp, where any user can take its name."""

import os

import pytest

from volrep.agent.base.layout import Layout


@pytest.mark.parametrize("plant", [os.mkfifo, lambda path: os.symlink(path.parent, path)], ids=["fifo", "symlink"])
def test_a_taken_name_is_passed_over_and_the_stand_in_found_again(tmp_path, monkeypatch, plant):
    monkeypatch.setattr(Layout, "spare_sockets", taken := tmp_path / "spare")
    plant(taken)
    layout = Layout(tmp_path / ("deep" * 30))
    folder = layout.nbd_socket("v").parent
    assert folder != taken and folder.stat().st_mode & 0o777 == 0o700 and layout.nbd_socket("v").parent == folder
