"""What an archive needs of an object store, and how an operator names one."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol
from urllib.parse import unquote

import msgspec

from volrep.agent.base.errors import BadValue
from volrep.kernel_shim.native import Buffer

_FILE, _S3 = "file://", "s3://"
_EXAMPLES = "Write it as in s3://bucket/db or file:///mnt/archives/db."


class Listed(NamedTuple):
    """`modified_ns` is by the store's clock."""

    name: str
    size_bytes: int
    modified_ns: int


class ObjectStore(Protocol):
    """Any thread may call. Every method raises `StoreError`, after such retries as are worth making."""

    def create(self, name: str, content: bytes) -> bool:
        """Atomic and durable. False if the name is taken, which an earlier try of this same call may have done."""

    def read(self, name: str, limit_bytes: int | None = None) -> Buffer:
        """The object, or at most its first `limit_bytes`. Raises `MissingObject`."""

    def listing(self, folder: str) -> Iterator[Listed]:
        """In the order of their names, and fetched only as far as the caller goes."""

    def delete(self, names: Sequence[str]) -> bool:
        """False if the store will not delete some of them, as under Object Lock. A missing one counts as deleted."""


class S3Access(msgspec.Struct, frozen=True, omit_defaults=True):
    """Without keys, the operator has asked for the role of the instance. `authorities` are certificates, as PEM."""

    region: str
    endpoint: str | None = None
    access_key: str | None = None
    secret_key: str | None = None
    session_token: str | None = None
    authorities: str | None = None

    def __repr__(self) -> str:
        return "S3Access(...)"


def read_url(typed: str) -> str:
    """The one spelling of a URL, by which nodes tell that they mean the same archive."""
    found = re.fullmatch(r"(file|s3):(.*)", typed.strip(), re.IGNORECASE | re.DOTALL)
    if found and found[1].lower() == "file":
        path = os.path.expanduser(unquote(found[2]).removeprefix("//").removeprefix("localhost"))
        if not path.startswith("/") or "\0" in path:
            raise BadValue(f"{typed!r} does not name a folder by its full path. {_EXAMPLES}")
        return _FILE + os.path.normpath("/" + path.lstrip("/")).replace("%", "%25")
    if found and "@" in found[2].removeprefix("//").partition("/")[0]:
        raise BadValue("The URL must not have credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead.")
    if found and re.fullmatch(r"//[\w.-]+(/[^\x00-\x1f?#]*)?", found[2], re.ASCII):
        parts = [part for part in found[2].split("/") if part]
        if not {".", ".."} & set(parts):
            return _S3 + "/".join(parts)
    raise BadValue(f"That is not the URL of an archive. {_EXAMPLES} AWS_ENDPOINT_URL names a server other than AWS.")


def is_s3(url: str) -> bool:
    return url.startswith(_S3)


def open_store(url: str, access: S3Access | None, *, create: bool = False) -> ObjectStore:
    """Makes no request. Only `create` makes a folder, so that none is filled in place of a disk that is not mounted."""
    if not is_s3(url):
        from volrep.agent.archive.folder_store import FolderStore

        return FolderStore(unquote(url.removeprefix(_FILE)), create=create)
    if access is None:
        raise BadValue(f"There are no credentials for {url}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
    from volrep.agent.archive.s3_store import S3Store  # its library takes memory that other nodes need not spend

    bucket, _, prefix = url.removeprefix(_S3).partition("/")
    return S3Store(bucket, prefix, access)
