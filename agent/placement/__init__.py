"""Placement by capacity, on a grid. Everything is a pure function, so all nodes reach the same answer."""
