"""The rules for which part of the code may import which. Imports in functions and under TYPE_CHECKING count too."""

import ast
import functools
import graphlib
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# From the lowest to the highest. A package may import from its own line and from earlier lines.
LAYERS = [
    ["agent.base"],
    ["agent.net", "agent.rpc", "agent.store", "agent.keeper"],
    ["agent.quorum", "agent.placement", "agent.cluster"],
    ["agent.replication"],
    ["agent.archive"],
    ["agent.volume"],
    ["agent.operations"],
    ["agent.node", "agent.main"],
    ["cli"],
]
IO_MODULES = ["os", "time", "threading", "socket", "subprocess", "pathlib", "logging"]


def imported_names(source, package):
    """Absolute names, without `volrep.`. `from a import b` gives `a.b`, because `b` may be a module."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.removeprefix("volrep.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), f"volrep.{package}")
            yield from (f"{base}.{alias.name}".removeprefix("volrep.") for alias in node.names)


def dotted(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


@functools.cache
def source_files():
    return [path for top in ("agent", "cli", "kernel_shim") for path in sorted((ROOT / top).rglob("*.py"))]


@functools.cache
def imports():
    """Every pair of an importing module and a name that it imports."""
    return [
        (dotted(path), name)
        for path in source_files()
        for name in imported_names(path.read_text(), dotted(path.parent))
    ]


def is_within(name, *packages):
    return any(name == package or name.startswith(f"{package}.") for package in packages)


def layer_of(name):
    return next((number for number, packages in enumerate(LAYERS) if is_within(name, *packages)), None)


def assert_no_import(is_forbidden):
    found = [f"{module} imports {name}" for module, name in imports() if is_forbidden(module, name)]
    assert not found, "\n".join(found)


def test_imports_are_found_wherever_they_are_written():
    source = "import os.path\nif TYPE_CHECKING:\n  from volrep.agent import node\ndef f():\n  from ..net import mesh"
    assert set(imported_names(source, "agent.store")) == {"os.path", "agent.node", "agent.net.mesh"}


def test_everything_under_agent_belongs_to_a_layer():
    modules = [dotted(path) for path in source_files() if path != ROOT / "agent" / "__init__.py"]
    assert [module for module in modules if is_within(module, "agent") and layer_of(module) is None] == []


@pytest.mark.parametrize("package", [package for packages in LAYERS for package in packages])
def test_a_layer_imports_nothing_from_a_higher_one(package):
    higher = [other for packages in LAYERS[layer_of(package) + 1 :] for other in packages]
    assert_no_import(lambda module, name: is_within(module, package) and is_within(name, *higher))


def test_the_agent_package_itself_imports_no_layer():
    """Every layer runs `agent/__init__.py` when it is imported."""
    assert_no_import(lambda module, name: module == "agent.__init__" and layer_of(name) is not None)


def test_the_kernel_shim_imports_no_layer():
    assert_no_import(lambda module, name: is_within(module, "kernel_shim") and is_within(name, "agent", "cli"))


def test_sibling_packages_have_no_import_cycle():
    packages = {dotted(path.parent) for path in source_files()}
    graph = defaultdict(set)
    for module, name in imports():
        importer, imported = module.split("."), name.split(".")
        depth = next((at for at, pair in enumerate(zip(importer, imported, strict=False)) if pair[0] != pair[1]), 0)
        ours, theirs = ".".join(importer[: depth + 1]), ".".join(imported[: depth + 1])
        if ours != theirs and {ours, theirs} <= packages:
            graph[ours].add(theirs)
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_operations_import_nothing_from_replication():
    assert_no_import(
        lambda module, name: is_within(module, "agent.operations") and is_within(name, "agent.replication")
    )


def test_operations_reach_a_volume_only_through_its_api():
    assert_no_import(
        lambda module, name: (
            is_within(module, "agent.operations")
            and is_within(name, "agent.volume")
            and not is_within(name, "agent.volume.api")
        )
    )


def test_the_lifecycle_of_a_volume_does_no_io():
    prefix = "agent.volume.lifecycle"
    assert any(dotted(path).startswith(prefix) for path in source_files()), f"{prefix} does not exist"
    assert_no_import(lambda module, name: module.startswith(prefix) and is_within(name, *IO_MODULES))
