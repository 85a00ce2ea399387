"""What an operator does to a test's own etcd with etcdctl."""

import contextlib
import http.client
import json
import ssl

import msgspec
from quorum.clusters import eventually

USER, PASSWORD = "node-user", "s3cret: pass#wörd"

_ROOT = {"name": "root", "password": "root's password"}


class EtcdAdmin:
    """USER's role reaches no further than `prefix`."""

    def __init__(self, server, prefix):
        self._server, self._has_authentication = server, False
        self._span = {"key": f"{prefix}/".encode(), "range_end": f"{prefix}0".encode()}
        eventually(lambda: self._post("kv/range", self._span)[0] == 200)
        for user in (_ROOT, {"name": USER, "password": PASSWORD}):
            self.call("auth/user/add", user)
            self.call("auth/role/add", {"name": user["name"]})
            self.call("auth/user/grant", {"user": user["name"], "role": user["name"]})
        self.allow("READWRITE")

    def authentication(self, is_on):
        self.call("auth/enable" if is_on else "auth/disable", {})
        self._has_authentication = is_on

    def allow(self, permission):
        self.call("auth/role/grant", {"name": USER, "perm": {"permType": permission, **self._span}})

    def change_password(self, password):
        self.call("auth/user/changepw", {"name": USER, "password": password})

    def alarm(self, name, is_on):
        self.call("maintenance/alarm", {"action": "ACTIVATE" if is_on else "DEACTIVATE", "alarm": name, "memberID": 1})

    def contents(self):
        return self.call("kv/range", self._span)

    def accepts(self, token):
        return self._post("kv/range", self._span, token)[0] == 200

    def call(self, path, request):
        token = self._post("auth/authenticate", _ROOT)[1]["token"] if self._has_authentication else None
        status, answer = self._post(path, request, token)
        assert status == 200, answer
        return answer

    def _post(self, path, request, token=None):
        if files := self._server.client_files:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_verify_locations(files[0])
            context.load_cert_chain(self._server.folder / "nameless.pem", files[2])
            connection = http.client.HTTPSConnection("127.0.0.1", self._server.port, timeout=30, context=context)
        else:
            connection = http.client.HTTPConnection("127.0.0.1", self._server.port, timeout=30)
        with contextlib.closing(connection):
            headers = {"Authorization": token} if token else {}
            connection.request("POST", f"/v3/{path}", msgspec.json.encode(request), headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read())
