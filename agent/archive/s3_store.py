"""An object store that speaks S3."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import obstore
from obstore import exceptions

from volrep.agent.archive.errors import MissingObject, StoreError
from volrep.agent.archive.stores import Listed, S3Access

_PAGE = 1000
_CLIENT = {"connect_timeout": timedelta(seconds=10), "timeout": timedelta(minutes=5)}
_RETRIES = {
    "max_retries": 8,
    "retry_timeout": timedelta(seconds=30),
    "backoff": {"init_backoff": timedelta(milliseconds=100), "max_backoff": timedelta(seconds=4), "base": 2},
}


class S3Store:
    def __init__(self, bucket: str, prefix: str, access: S3Access) -> None:
        def credentials() -> dict[str, Any]:
            keys = {"access_key_id": access.access_key, "secret_access_key": access.secret_key}
            return keys | {"token": access.session_token, "expires_at": None}

        endpoint = access.endpoint or f"https://s3.{access.region}.amazonaws.com"
        # The library also reads AWS_* variables, and those of the agent must not outrank what the operator gave.
        options: dict[str, Any] = {
            "config": {
                "region": access.region,
                "endpoint": endpoint,
                "aws_endpoint_url_s3": endpoint,
                "virtual_hosted_style_request": False,
                "checksum_algorithm": "SHA256",  # a bucket with Object Lock takes no object without one
            },
            "client_options": _CLIENT | {"allow_http": endpoint.startswith("http://")},
            "retry_config": _RETRIES,
            "credential_provider": credentials if access.access_key else None,
        }
        self._secrets = list(filter(None, (access.access_key, access.secret_key, access.session_token)))
        with self._reported():
            self._store = obstore.store.S3Store(bucket, prefix=prefix or None, **options)

    def create(self, name: str, content: bytes) -> bool:
        with self._reported():
            try:
                obstore.put(self._store, name, content, mode="create", use_multipart=False)
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
                return False
        return True

    def read(self, name: str, limit_bytes: int | None = None) -> memoryview:
        with self._reported():
            try:
                found = obstore.get(self._store, name, options={"range": (0, limit_bytes)} if limit_bytes else None)
                return memoryview(found.bytes())
            except FileNotFoundError as error:
                if "NoSuchBucket" in str(error):
                    raise
                raise MissingObject(name) from None

    def listing(self, folder: str) -> Iterator[Listed]:
        with self._reported():
            for page in obstore.list(self._store, folder, chunk_size=50):
                for found in page:
                    yield Listed(found["path"], found["size"], round(found["last_modified"].timestamp() * 1e9))

    def delete(self, names: Sequence[str]) -> bool:
        with self._reported():
            for start in range(0, len(names), _PAGE):
                try:
                    obstore.delete(self._store, list(names[start : start + _PAGE]))
                except exceptions.BaseError as error:
                    if isinstance(error, exceptions.PermissionDeniedError) or "AccessDenied" in str(error):
                        return False
                    raise
        return True

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except (exceptions.BaseError, OSError) as error:
            raise StoreError(f"The store fails ({self._cause(str(error))}).") from None

    def _cause(self, text: str) -> str:
        """A server's answer may quote the request, with its credentials."""
        if code := re.search(r"<Code>([^<]*)</Code>", text):
            message = re.search(r"<Message>([^<]*)</Message>", text)
            text = f"{code[1]}: {message[1].rstrip('.')}" if message else code[1]
        text = text.strip().splitlines()[0]
        for secret in self._secrets:
            text = text.replace(secret, "...")
        return text[:300]
