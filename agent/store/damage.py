"""The one error for stored data that cannot be trusted."""


class Damaged(Exception):
    """Stored data failed its checksum or cannot be parsed. It must not be used."""
