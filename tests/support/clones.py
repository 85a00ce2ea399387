"""Copies of a node's machine."""

from support.machine import run
from support.nodes import Node


def clone_of(node):
    """Of a stopped node's state directory. It has an address of its own, and runs the code under test."""
    clone = Node(node.lab, f"{node.name}-clone")
    run("cp", "-a", node.directory, clone.directory)
    clone.name = node.name
    return clone


def warns(node):
    return any("clone" in text for text in node.status()["attention"])
