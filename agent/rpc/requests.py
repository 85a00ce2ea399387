"""Typed requests, and the table that finds the handler of each.

On the wire a request is the name of a method and a map of its fields. Nodes of the first release refuse a field that
they do not know, so a request that needs another field needs another method.
"""

import dataclasses
import logging
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar, dataclass_transform, get_args

import msgspec

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.rpc.call import Call

R = TypeVar("R")
Q = TypeVar("Q", bound="Request[Any]")

_log = logging.getLogger(__name__)


@dataclass_transform(frozen_default=True)
class Request(Generic[R]):
    """A subclass is a frozen dataclass, as in `class Ping(Request[bool], method="ping")`. R is what it returns."""

    method: ClassVar[str]
    returns: ClassVar[Any]

    def __init_subclass__(cls, method: str) -> None:
        super().__init_subclass__()
        cls.method, (cls.returns,) = method, get_args(vars(cls)["__orig_bases__"][0])
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)


class Table:
    """`unknown` is the error for a method that is missing, with `{!r}` for its name."""

    def __init__(self, unknown: str) -> None:
        self._unknown = unknown
        self._handlers: dict[str, tuple[type[Request[Any]], Callable[[Call, Any], Any]]] = {}

    def add(self, kind: type[Q], handler: Callable[[Call, Q], object]) -> None:
        self._handlers[kind.method] = kind, handler

    def after(self, kind: type[Request[Any]], action: Callable[[], None]) -> None:
        """Runs the action after each such request that succeeds, before its answer."""
        handler = self._handlers[kind.method][1]

        def handle(call: Call, request: Request[Any]) -> object:
            result = handler(call, request)
            action()
            return result

        self.add(kind, handle)

    def run(self, call: Call, request: Request[R]) -> R:
        result: R = self._handlers[request.method][1](call, request)
        return result

    def answer(self, call: Call, method: str, arguments: object) -> object:
        """Runs a request as it came off the wire. Every failure becomes a `VolrepError`."""
        if method not in self._handlers:
            raise VolrepError(self._unknown.format(method))
        try:
            request = msgspec.convert(arguments, self._handlers[method][0])
        except msgspec.ValidationError as error:
            raise VolrepError(f"The request {method} is malformed ({error}). Check the versions of volrep.") from None
        try:
            return self.run(call, request)
        except VolrepError:
            raise
        except OSError as error:
            raise VolrepError(f"{method} failed: {describe(error)}. Put that right and try again.") from None
        except Exception as error:
            _log.exception("%s failed", method)
            raise VolrepError(f"{method} failed unexpectedly ({describe(error)}). See the agent's log.") from None
