"""A volume's continuous, encrypted copy in an object store. docs/archive.md describes the format."""
