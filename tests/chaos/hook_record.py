"""Whether a service that hooks start and stop would be running on a node."""


class HookRecord:
    """The hooks append their names to a file that no power cut touches."""

    def __init__(self, path, *, is_primary):
        self._path, self._backup_after = path, 0
        path.write_text("promote\n" if is_primary else "")  # the operator starts the service on the first primary

    def install(self, node):
        node.hook("promote", f"echo promote >> {self._path}")
        node.hook("demote", f"sleep 0.3; echo demote >> {self._path}")  # long enough for a fault to meet it

    def runs(self):
        return self._path.read_text().split()

    def was_backup_after(self, runs):
        """A node that dies as primary runs no `demote`, and its old `promote` must not count for a later term."""
        self._backup_after = runs

    def is_promoted(self):
        return self.runs()[self._backup_after :][-1:] == ["promote"]
