"""Gives the agent's modules the simulator's threads, clocks, random numbers and connections."""

import concurrent.futures
import gc
import logging
import queue
import random
import secrets
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from volrep.agent.net import endpoint

from simulation.replication import threads
from simulation.replication.machine import SECOND, Violation
from simulation.replication.scheduler import Scheduler


def _machine():
    scheduler = Scheduler.active
    scheduler.count_step()
    return scheduler.current.process.machine


def _random():
    return Scheduler.active.random


TIME = SimpleNamespace(
    CLOCK_BOOTTIME=time.CLOCK_BOOTTIME,
    clock_gettime_ns=lambda _: _machine().boot_ns(),
    monotonic=lambda: _machine().boot_ns() / SECOND,
    monotonic_ns=lambda: _machine().boot_ns(),
    time=lambda: _machine().wall_ns() / SECOND,
    time_ns=lambda: _machine().wall_ns(),
    sleep=lambda seconds: Scheduler.active.block(seconds),
    gmtime=time.gmtime,
    strftime=lambda form, moment=None: time.strftime(form, moment or time.gmtime(TIME.time())),
)
_SECRETS = SimpleNamespace(
    randbits=lambda bits: _random().getrandbits(bits), token_hex=lambda count: _random().randbytes(count).hex()
)
_FAKES = {
    id(threading): threads,
    id(time): TIME,
    id(secrets): _SECRETS,
    id(queue): SimpleNamespace(SimpleQueue=threads.SimpleQueue, Empty=queue.Empty),
    id(random.Random): lambda: random.Random(_random().getrandbits(64)),
    id(concurrent.futures.Future): threads.Future,
    id(endpoint.dial): lambda port, *arguments: port.dial(*arguments),
}


class _Log(logging.Handler):
    """The agent logs a traceback only for what it did not expect."""

    def __init__(self, trace):
        super().__init__()
        self._trace = trace

    def handle(self, record):
        scheduler = Scheduler.active
        name = scheduler.current.process.name
        if record.exc_info:
            cause = record.exc_info[1]
            scheduler.fail(Violation(f"{name} logged a traceback: {record.getMessage()}: {cause!r}"), cause)
        elif self._trace and not scheduler.is_over:
            self._trace(name, "logs:", record.getMessage())


def replace(undo, owner, name, value):
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


_sites = {}


def _places():
    for name, module in list(sys.modules.items()):
        if name.startswith("volrep.agent."):
            if name not in _sites:
                _sites[name] = [(key, _FAKES[id(value)]) for key, value in vars(module).items() if id(value) in _FAKES]
            yield from ((module, key, fake) for key, fake in _sites[name])


@contextmanager
def simulated(trace=None):
    """The collector is off meanwhile, as it would run finalizers at moments that no seed decides."""
    logger = logging.getLogger("volrep")
    with ExitStack() as undo:
        for module, name, fake in _places():
            replace(undo, module, name, fake)
        replace(undo, logger, "handlers", [_Log(trace)])
        replace(undo, logger, "propagate", False)
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.INFO if trace else logging.ERROR)
        if gc.isenabled():
            undo.callback(gc.enable)
        gc.disable()
        undo.callback(gc.collect, 0)
        yield undo
