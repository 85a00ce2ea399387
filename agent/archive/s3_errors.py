"""What a failed S3 request means. The library has the status and the cause only in the text of its errors."""

import re
from collections.abc import Iterable

_KEYS = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
_REGION = "Set AWS_REGION to the bucket's region."
_ADVICE = {
    "InvalidAccessKeyId": _KEYS,
    "SignatureDoesNotMatch": _KEYS,
    "ExpiredToken": "Repeat the command with new credentials.",
    "AccessDenied": "The credentials need s3:ListBucket, s3:GetObject and s3:PutObject there.",
    "NoSuchBucket": "Create the bucket, or check the URL and AWS_ENDPOINT_URL.",
    "AuthorizationHeaderMalformed": _REGION,
    "RequestTimeTooSkewed": "Set this machine's clock.",
    "InvalidObjectState": "Bring the archive's objects back from cold storage.",
}
_PASSING_STATUSES = {408, 429, 500, 502, 503, 504}
_PASSING_CODES = {"RequestTimeout", "IncompleteBody", "BadDigest", "SlowDown", "InternalError"}
_LOCK = r"AccessDenied|Object ?Lock|WORM"
_LONGEST = 300


class Failure:
    """`status` and `code` are the server's, if it has answered."""

    def __init__(self, error: Exception) -> None:
        self._summary, _, self._details = str(error).partition("\n\nDebug source:")
        status = _last(r"status code: (\d{3})", self._summary)
        self.status = int(status) if status else None
        self.code = _last(r"<Code>([^<]*)</Code>", self._summary) or _last(r"\(code: (\w+)\)", self._summary)
        self._is_lost = not self.status and not self.code and bool(re.search(r"\bHttp(Error)?\b", self._details))
        self._certificate = _last(r"InvalidCertificate\(\s*(\w+)", self._details)

    @property
    def is_timeout(self) -> bool:
        return self._is_lost and bool(re.search("kind: Timeout|TimedOut", self._details))

    @property
    def may_pass(self) -> bool:
        is_lost = self._is_lost and not self._certificate and "InvalidContentType" not in self._details
        return is_lost or self.status in _PASSING_STATUSES or self.code in _PASSING_CODES

    @property
    def is_refusal(self) -> bool:
        """Of a deletion, by a lock or a policy rather than for bad credentials."""
        return bool(self.code and re.search(_LOCK, self._summary))

    def explain(self, secrets: Iterable[str | None]) -> str:
        """A server's answer may quote the request, with its credentials."""
        cause, advice = self._cause()
        for secret in filter(None, secrets):
            cause = cause.replace(secret, "...")
        cause = re.sub(r"Signature=\w+", "Signature=...", " ".join(cause.split()))
        return f"The store fails ({cause[:_LONGEST].rstrip('.')}). {advice}".strip()

    def _cause(self) -> tuple[str, str]:
        if self.code:
            message = _last(r"<Message>([^<]*)</Message>", self._summary)
            return f"{self.code}: {message}" if message else self.code, _ADVICE.get(self.code, "")
        if self.status:
            return f"HTTP status {self.status}", ""
        if "redirect" in self._summary:
            return "it redirects the request", _REGION
        if not self._is_lost:
            return self._summary, ""
        server = _last(r"(https?://[^/\s]+)", self._summary) or "the server"
        if self._certificate:
            return f"the certificate of {server}: {self._certificate}", "AWS_CA_BUNDLE names a private authority."
        if "InvalidContentType" in self._details:
            return f"{server} does not speak TLS", "For plain HTTP, begin AWS_ENDPOINT_URL with http://."
        reason = "no answer in time" if self.is_timeout else _last(r'(?:message|error): "([^"]+)"', self._details)
        return f"{server}: {reason or 'the connection was cut'}", "Check the network and AWS_ENDPOINT_URL."


def _last(pattern: str, text: str) -> str | None:
    return str(found[-1]) if (found := re.findall(pattern, text)) else None
