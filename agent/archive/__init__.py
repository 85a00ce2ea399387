"""A volume's continuous, encrypted copy in an object store. docs/archive-format.md describes the format."""
