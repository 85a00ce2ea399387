"""The record of who was primary, and what each change of primary promised. It learns both from the quorum."""

from dataclasses import dataclass, field

from simulation.replication.machine import Violation


@dataclass
class Term:
    """`flushed` is the last moment whose flush returned, and `written` that of the last write.

    A term that followed `previous` without force may promise to keep that one's flushes, to have all its writes
    (`handed`), or never to run beside it. `promised` is the image that it must begin with.
    `heirs` are the first images of the terms that had to keep this one's flushes.
    """

    name: str
    previous: "Term | None" = None
    keeps_flushes: bool = False
    is_exclusive: bool = False
    handed: tuple | None = None
    promised: tuple | None = None
    first_images: list | None = None
    flushed: tuple | None = None
    written: tuple | None = None
    heirs: list = field(default_factory=list)
    has_writing_heir: bool = False

    @property
    def generation(self):
        return int(self.name.partition("/")[0])

    def excludes(self, other):
        return self.is_exclusive and (self.previous is other or self.previous.excludes(other))


class Terms:
    """After a quorum has been forced the cluster `is_split`: its sides promise each other nothing until they meet."""

    def __init__(self, oracle, descriptor):
        self.descriptor, self.is_split = descriptor, False
        self._oracle, self._terms, self._proposed, self._writers = oracle, {}, {}, {}

    def of(self, generation, node):
        name = f"{generation}/{node}"
        return self._terms.get(name) or self._terms.setdefault(name, Term(name))

    @property
    def latest(self):
        return self.of(self.descriptor.generation, self.descriptor.primary)

    def all(self):
        return self._terms.values()

    def proposed(self, before, after, promised):
        """A swap that changes the primary is under way. It may be tried again, or never take effect."""
        previous, fork = self.of(before.generation, before.primary), after.fork
        term = self._proposed[after.primary_term, repr(fork)] = Term(after.primary_term, previous, promised=promised)
        if self.is_split or fork.forced:
            return
        is_handed = fork.planned or (before.handed_over_by == after.primary and fork.point is None)
        term.keeps_flushes = is_handed or (before.rules.sync and fork.point is None)
        term.is_exclusive = is_handed or before.rules.lease
        term.handed = (previous.written or previous.handed) if is_handed else None

    def learnt(self, descriptor):
        """Some node knows this to be committed. Returns whether it begins a term."""
        known = self.descriptor
        if (descriptor.generation, descriptor.revision) > (known.generation, known.revision):
            self.descriptor = descriptor
        if descriptor.primary_term in self._terms:
            return False
        term = self._proposed.get((descriptor.primary_term, repr(descriptor.fork)))
        self._terms[descriptor.primary_term] = term or Term(descriptor.primary_term)
        return True

    def forget_after(self, descriptor):
        """Every store that knew of a later one has been put back to an old copy."""
        self.descriptor = descriptor
        self._terms = {name: term for name, term in self._terms.items() if term.generation <= descriptor.generation}
        self._writers = {number: node for number, node in self._writers.items() if number <= descriptor.generation}

    def promoted(self, term, digest, images, *, is_excused):
        """Returns the last flush that the new primary answers for."""
        self._oracle.check_past(f"the first image of {term.name}", digest)
        term.first_images, earlier = images, term
        if is_excused:
            return None
        if term.promised not in (None, digest) or (term.handed and not self._oracle.includes(digest, term.handed)):
            raise Violation(f"{term.name} begins with another image than was promised")
        while earlier.keeps_flushes and not term.flushed:
            earlier = earlier.previous
            earlier.heirs.append(digest)
            term.flushed = earlier.flushed
        if term.flushed and not self._oracle.includes(digest, term.flushed):
            raise Violation(f"{term.name} took over without force, and lacks a flushed write")
        return term.flushed

    def wrote(self, term, moment):
        generation, node = term.generation, term.name.partition("/")[2]
        if not self.is_split and self._writers.setdefault(generation, node) != node:
            raise Violation(f"generation {generation} has two writers")
        if term.has_writing_heir:
            raise Violation(f"{node} wrote in generation {generation} after its successor had")
        term.written = moment
        while term.is_exclusive:
            term = term.previous
            term.has_writing_heir = True

    def flushed(self, term, moment):
        term.flushed = moment
        if not all(self._oracle.includes(digest, moment) for digest in term.heirs):
            raise Violation(f"{term.name} was superseded, and acknowledged a flush that its successor does not have")
