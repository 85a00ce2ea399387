"""An object store in memory that does whatever a real one may."""

from volrep.agent.archive.errors import MissingObject, StoreError
from volrep.agent.archive.stores import Listed


class FaultyStore:
    """A request fails before or after it takes effect, or takes effect long after it has failed.

    Time is the number of objects so far. `meanwhile` runs during each request, and `changed` after each change.
    """

    def __init__(self, random=None):
        self.objects, self.times, self.late, self.now = {}, {}, [], 0
        self.failure_rate, self.locked_for, self.created_bytes, self.requests = 0.0, 0, 0, 0
        self.meanwhile, self.changed = lambda: None, lambda name: None
        self._random = random

    def create(self, name, content):
        try:
            self._request()
        except StoreError:
            if self._random.random() < 0.3:
                self.late.append((name, content))
            raise
        is_new = self._put(name, content)
        self._request()
        return is_new and not self._fails()  # as when the client has repeated the request

    def read(self, name, limit_bytes=None):
        self._request()
        if name not in self.objects:
            raise MissingObject(name)
        return self.objects[name][:limit_bytes]

    def listing(self, folder):
        last = ""
        while True:
            self._request()
            page = sorted(name for name in self.objects if name.startswith(folder) and name > last)[:20]
            yield from [Listed(name, len(self.objects[name]), self.times[name]) for name in page]
            if len(page) < 20:
                return
            last = page[-1]

    def delete(self, names):
        """In any order, as a server may."""
        is_done = True
        for name in self._random.sample(names, len(names)) if self._random else names:
            if self._fails():
                raise StoreError("The connection was cut.")
            if name in self.objects and self.times[name] > self.now - self.locked_for:
                is_done = False
            elif self.objects.pop(name, None):
                self.changed(name)
        self._request()
        return is_done

    def _put(self, name, content):
        if name in self.objects:
            return False
        self.now, self.created_bytes = self.now + 1, self.created_bytes + len(content)
        self.objects[name], self.times[name] = content, self.now
        self.changed(name)
        return True

    def _request(self):
        self.requests += 1
        self.meanwhile()
        if self.late and self._random.random() < 0.2:
            self._put(*self.late.pop(0))
        if self._fails():
            raise StoreError("The store fails.")

    def _fails(self):
        return self.failure_rate and self._random.random() < self.failure_rate
