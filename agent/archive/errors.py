"""What can go wrong between a node and an archive."""

from volrep.agent.base.errors import VolrepError


class StoreError(VolrepError):
    """The store did not do what it was asked. A write may still have taken effect, or may yet."""


class DamagedObject(VolrepError):
    def __init__(self, name: str, problem: str) -> None:
        super().__init__(f"The object {name} {problem}.")
        self.name, self.problem = name, problem


class MissingObject(DamagedObject):
    def __init__(self, name: str) -> None:
        super().__init__(name, "is missing")


class OtherKey(DamagedObject):
    """One object cannot tell a wrong key from damage to its header."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "is damaged, or was written with another key")


class Superseded(VolrepError):
    """Another writer has committed the record that this one was about to."""
