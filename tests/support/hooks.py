"""Hooks that a test can watch and hold up."""

from support.machine import eventually


class HeldHook:
    """Runs until it is released, or the lab is gone. It holds `lock` for as long as it lives."""

    def __init__(self, node, name):
        self.lock, self._began, self._hold = (node.lab.new_path() for _ in range(3))
        self._hold.touch()
        waiting = f"while [ -e {self._hold} ]; do sleep 0.05; done"
        node.hook(name, f"exec 9>{self.lock}; flock 9; touch {self._began}; ({waiting}) 9>&-")

    def await_start(self):
        eventually(self._began.exists)

    def release(self):
        self._hold.unlink()


class WatchedHook:
    """Each run counts as "ran", or as "too early" if the held hook that it must come `after` is still alive."""

    def __init__(self, node, name, after=None):
        self._record = node.lab.new_path()
        self._record.touch()
        is_due = f"flock --nonblock {after.lock} true" if after else "true"
        node.hook(name, f"if {is_due}; then echo ran; else echo too early; fi >> {self._record}")

    def runs(self):
        return self._record.read_text().splitlines()
