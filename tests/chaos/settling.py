"""What must come true once the faults have ended. The operator only detaches a head that has outlived its disk."""

import contextlib
import math
import time

from volrep.agent.base.errors import VolrepError

from chaos.cluster import SERVICE_ADDRESS
from chaos.oracle import Violation
from support.machine import eventually
from support.network import holds_address

_SETTLING_SECONDS = 60


def settle(cluster):
    """Waits under load for one primary with streaming backups, then compares the copies at rest."""
    began = time.monotonic()
    while complaint := _complaint(cluster, began):
        cluster.check_clients()
        _detach_former_primary(cluster)
        if time.monotonic() - began > _SETTLING_SECONDS:
            raise Violation(f"{_SETTLING_SECONDS} s after the last fault, {complaint}")
        time.sleep(0.3)
    clients = cluster.clients.values()
    for client in clients:
        client.rest(math.inf)
    eventually(lambda: not any(client.is_connected for client in clients), _SETTLING_SECONDS)
    cluster.check_clients()
    cluster.primary.wait()
    cluster.oracle.judge_at_rest({node.name: node.export().read_bytes() for node in cluster.storage})
    for client in clients:
        client.rest(0)


def _detach_former_primary(cluster):
    for node in cluster.storage if cluster.mode == "auto" else ():
        with contextlib.suppress(VolrepError):
            if (volume := node.volume()) and volume["heads"] == [node.name] != [volume["primary"]]:
                cluster.clients[node].rest(math.inf)
                node.volrep("detach", "v", code=None)
                cluster.clients[node].rest(0)


def _complaint(cluster, since):
    try:
        volumes = {node.name: node.volume() for node in cluster.nodes}
    except VolrepError as error:
        return f"a node gives no status: {error}"
    if None in volumes.values():
        return "a node does not know the volume"
    primary, said = cluster.primary, {name: volume["attention"] for name, volume in volumes.items()}
    named = {name: volume["primary"] for name, volume in volumes.items()}
    writers = [node.name for node, client in cluster.clients.items() if client.flushed_at > time.monotonic() - 1]
    if cluster.clients[primary].flushed_at < since or writers != [primary.name]:
        return f"the nodes that take writes are {writers}: {said}"
    if set(named.values()) != {primary.name}:
        return f"{primary.name} takes writes, and the nodes name as primary {named}"
    volume = volumes[primary.name]
    ready = [
        backup["node"]
        for backup in volume["backups"]
        if backup["state"] == "streaming" and (backup["current"] or volume["settings"]["mode"] == "async")
    ]
    if len(ready) != len(cluster.storage) - 1:
        return f"the backups that could take over are {ready}: {said}"
    if not cluster.hooks[primary].is_promoted():
        return f"{primary.name} serves and is owed its promote hook; its hooks ran as {cluster.hooks[primary].runs()}"
    if (holders := [node.name for node in cluster.nodes if holds_address(node, SERVICE_ADDRESS)]) != [primary.name]:
        return f"{primary.name} serves, and the service address is on {holders}"
    return None
