"""An object store that speaks S3."""

import functools
import random
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import obstore
from obstore import exceptions

from volrep.agent.archive.errors import MissingObject, StoreError
from volrep.agent.archive.pipeline import interruptibly
from volrep.agent.archive.records import record_name
from volrep.agent.archive.s3_errors import Failure
from volrep.agent.archive.stores import Listed, S3Access

T = TypeVar("T")

_PAGE = 1000
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.05, 4.0
_LEAST_TRIES = 3
_SLOWEST_BYTES_PER_SECOND, _MORE_PATIENCE = 4 << 10, 4
_ERRORS = (exceptions.BaseError, OSError)


@dataclass(frozen=True)
class Patience:
    """A request is given up after `silent_seconds` without a byte, and is repeated for `retry_seconds`."""

    silent_seconds: float = 15.0
    retry_seconds: float = 15.0


class S3Store:
    """It repeats requests itself: the library gives up on a PUT that times out, and on a listing that is cut short."""

    def __init__(self, bucket: str, prefix: str, access: S3Access, patience: Patience | None = None) -> None:
        self._access, self._patience = access, patience or Patience()
        self._client = functools.cache(functools.partial(_client, bucket, prefix, access))
        self._upload_seconds = self._patience.silent_seconds
        try:
            self._store = self._client(self._patience.silent_seconds)
        except _ERRORS as error:
            raise self._error(Failure(error)) from None

    def create(self, name: str, content: bytes) -> bool:
        """The library counts an upload as silence, so a slow link looks like a hang. A small request tells which."""
        longest_seconds = self._patience.silent_seconds + len(content) / _SLOWEST_BYTES_PER_SECOND
        seconds = min(self._upload_seconds, longest_seconds)

        def put() -> bool:
            nonlocal seconds
            began = time.monotonic()
            try:
                obstore.put(self._client(self._step_to(seconds)), name, content, mode="create", use_multipart=False)
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
                return False
            except _ERRORS as error:
                if not Failure(error).is_timeout or seconds >= longest_seconds or not self._answers():
                    raise
                seconds *= _MORE_PATIENCE
                return put()
            if longest_seconds > self._upload_seconds:  # the time of a small object says nothing of the link
                self._upload_seconds = max(self._patience.silent_seconds, 2 * (time.monotonic() - began))
            return True

        return self._persist(put)

    def read(self, name: str, limit_bytes: int | None = None) -> memoryview:
        def get() -> memoryview:
            try:
                found = obstore.get(self._store, name, options={"range": (0, limit_bytes)} if limit_bytes else None)
                return memoryview(found.bytes())
            except _ERRORS as error:
                code = Failure(error).code
                if code == "InvalidRange":  # an empty object has no first byte
                    return memoryview(b"")
                if isinstance(error, FileNotFoundError) and code != "NoSuchBucket":
                    raise MissingObject(name) from None
                raise

        return self._persist(get)

    def listing(self, folder: str) -> Iterator[Listed]:
        pages: Iterator[Any] | None = None
        last: str | None = None

        def next_page() -> Any:
            nonlocal pages
            going, pages = pages or iter(obstore.list(self._store, folder, offset=last, chunk_size=_PAGE)), None
            page, pages = next(going, []), going
            return page

        while page := self._persist(next_page):
            for found in page:
                last = found["path"]
                yield Listed(found["path"], found["size"], round(found["last_modified"].timestamp() * 1e9))

    def delete(self, names: Sequence[str]) -> bool:
        def delete_page(start: int) -> bool:
            try:
                obstore.delete(self._store, list(names[start : start + _PAGE]))
            except _ERRORS as error:
                if Failure(error).is_refusal:
                    return False
                raise
            return True

        return all(self._persist(functools.partial(delete_page, start)) for start in range(0, len(names), _PAGE))

    def _step_to(self, seconds: float) -> float:
        """Each limit takes a client of its own, so there are only a few."""
        step = self._patience.silent_seconds
        while step < seconds:
            step *= _MORE_PATIENCE
        return step

    def _answers(self) -> bool:
        try:
            obstore.get(self._store, record_name(0), options={"range": (0, 1)})
        except _ERRORS as error:
            return Failure(error).status is not None
        return True

    def _persist(self, request: Callable[[], T]) -> T:
        deadline, pause_seconds, tries = time.monotonic() + self._patience.retry_seconds, _FIRST_PAUSE_SECONDS, 0
        while True:
            try:
                return interruptibly(request)
            except _ERRORS as error:
                failure, tries = Failure(error), tries + 1
            if not failure.may_pass or (tries >= _LEAST_TRIES and time.monotonic() >= deadline):
                raise self._error(failure)
            time.sleep(pause_seconds * random.uniform(0.5, 1))
            pause_seconds = min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)

    def _error(self, failure: Failure) -> StoreError:
        access = self._access
        return StoreError(failure.explain([access.access_key, access.secret_key, access.session_token]))


def _client(bucket: str, prefix: str, access: S3Access, silent_seconds: float) -> obstore.store.S3Store:
    def credentials() -> dict[str, Any]:
        keys = {"access_key_id": access.access_key, "secret_access_key": access.secret_key}
        return keys | {"token": access.session_token, "expires_at": None}

    endpoint = access.endpoint or f"https://s3.{access.region}.amazonaws.com{'.cn' * access.region.startswith('cn-')}"
    # The library also reads AWS_* variables, and those of the agent must not outrank what the operator gave.
    options: dict[str, Any] = {
        "config": {
            "region": access.region,
            "endpoint": endpoint,
            "aws_endpoint_url_s3": endpoint,
            "virtual_hosted_style_request": False,
            "s3_express": False,
            "skip_signature": False,
            "conditional_put": "etag",
            "checksum_algorithm": "SHA256",  # a bucket with Object Lock takes no object without one
        },
        "client_options": {
            "allow_http": endpoint.startswith("http://"),
            "allow_invalid_certificates": False,
            "connect_timeout": timedelta(seconds=10),
            "read_timeout": timedelta(seconds=silent_seconds),
            "timeout": timedelta(hours=2),
            **({"root_certificate": access.authorities} if access.authorities else {}),
        },
        "retry_config": {"max_retries": 0},
        "credential_provider": credentials if access.access_key else None,
    }
    return obstore.store.S3Store(bucket, prefix=prefix or None, **options)
