"""Why a request to etcd failed, and what the operator can do about it."""

import re
import ssl

from volrep.agent.base.errors import describe
from volrep.agent.quorum.interface import Denied, NoQuorum

_CHECK_ETCD = "Check that etcd is running and has a quorum, and this node's --etcd options."


class Unanswered(Exception):
    """The request failed at one endpoint. A write may have taken effect all the same."""

    def __init__(self, cause: str, step: str = _CHECK_ETCD) -> None:
        super().__init__(cause)
        self.step = step

    def at(self, url: str) -> "Unanswered":
        return type(self)(f"etcd at {url}: {self}", self.step)

    def as_no_quorum(self) -> NoQuorum:
        return (Denied if isinstance(self, Rejected) else NoQuorum)((), str(self), self.step)


class Rejected(Unanswered):
    """The answer will be the same until an operator changes something."""


class TokenNeeded(Rejected):
    """The request had no token, or one that is no longer valid."""


class AuthenticationOff(Unanswered):
    """There is nothing to log in to."""


def from_answer(status: int, body: str, prefix: str) -> Unanswered:
    """Goes by etcd's words, since one status code stands for several causes.

    Nothing else of the body is repeated, because a proxy's error page may quote the password or the token.
    """
    if "authentication is not enabled" in body:
        return AuthenticationOff("it has authentication off")
    if "user name is empty" in body:
        step = "Put USER:PASSWORD in a file, and start this node with --etcd-login FILE."
        return TokenNeeded("it requires a user and a password", step)
    if "invalid auth token" in body or "revision of auth store is old" in body:
        return TokenNeeded("it does not accept its own token", "Give every etcd member the same --auth-token keys.")
    if "authentication failed" in body or "password was given for no password user" in body:
        step = "Correct the file that --etcd-login names. A running node reads it again by itself."
        return Rejected("it does not accept the user or the password", step)
    if "permission denied" in body:
        step = f"Grant it with `etcdctl role grant-permission ROLE --prefix=true readwrite {prefix}`."
        return Rejected(f"this node's user lacks permission to read and write under {prefix}", step)
    if "CommonName" in body:
        step = "Give --etcd-cert a certificate without one, and name the user with --etcd-login."
        return Rejected("with authentication on, its gateway refuses a client certificate that has a Common Name", step)
    if "database space exceeded" in body:
        step = "Compact and defragment etcd, then run `etcdctl alarm disarm`."
        return Rejected("it is out of space (the NOSPACE alarm) and takes no writes", step)
    if "corrupt cluster" in body:
        step = "Replace the member that `etcdctl alarm list` names, then run `etcdctl alarm disarm`."
        return Rejected("it has raised the CORRUPT alarm and takes no writes", step)
    if status == 404:
        return Unanswered("HTTP 404", "Give --etcd a client URL of etcd 3.4 or later, with --enable-grpc-gateway on.")
    said = re.search(r"etcdserver: [a-z ,:-]{1,100}", body)
    return Unanswered(f"HTTP {status}, {said[0]}" if said else f"HTTP {status}")


def from_exception(error: Exception) -> Unanswered:
    if isinstance(error, ssl.SSLCertVerificationError):
        step = "Give --etcd-ca the authority that signed it, and --etcd a host that it names."
        return Unanswered(f"its certificate is not trusted ({error.verify_message.rstrip('.')})", step)
    if isinstance(error, ssl.SSLError) and re.search("ALERT_.*(CERTIFICATE|UNKNOWN_CA)", str(error)):
        step = "Give --etcd-cert and --etcd-key one that etcd's --trusted-ca-file has signed."
        return Unanswered("it requires a client certificate that it trusts", step)
    return Unanswered(describe(error))
