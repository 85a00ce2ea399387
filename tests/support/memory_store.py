class MemoryStore:
    """A `Store` in a dictionary. As every commit is durable, it survives a simulated crash as it is."""

    def __init__(self):
        self.records = {}

    def get(self, key):
        return self.records.get(key)

    def keys(self, prefix):
        return sorted(key for key in self.records if key.startswith(prefix))

    def commit(self, put, delete=()):
        for key in delete:
            self.records.pop(key, None)
        self.records.update({key: bytes(value) for key, value in put.items()})

    def close(self):
        pass
