"""Who a node is: an Ed25519 key and its self-signed certificate, whose digest is the node's id.

There is no authority. A peer is trusted because its very certificate is in the membership, so
nothing expires and no clock matters.
"""

import datetime
import functools
import hashlib
import ssl
from collections.abc import Iterable

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from volrep.agent.net import tls

SEED_BYTES = 32
ID_BYTES = 16

_X509_V_FLAG_NO_CHECK_TIME = 0x200000
_MAX_CERTIFICATE_BYTES = 1024
_NOT_AN_AUTHORITY = x509.BasicConstraints(ca=False, path_length=None)
_UNREADABLE = (
    ValueError,
    TypeError,
    InvalidSignature,
    UnsupportedAlgorithm,
    ssl.SSLError,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


def id_of(certificate: bytes) -> str:
    return hashlib.sha256(certificate).digest()[:ID_BYTES].hex()


def public_key_in(certificate: bytes) -> bytes | None:
    """None unless the certificate has the form that volrep gives it, and is signed by the key that it holds.

    OpenSSL finds a trusted certificate by its name, so one that bore another's name could shut that node out.
    """
    return _checked_key(certificate) if len(certificate) <= _MAX_CERTIFICATE_BYTES else None


@functools.lru_cache(maxsize=512)
def _checked_key(certificate: bytes) -> bytes | None:
    try:
        parsed = x509.load_der_x509_certificate(certificate)
        key, extensions = parsed.public_key(), [extension.value for extension in parsed.extensions]
        if (
            not isinstance(key, Ed25519PublicKey)
            or parsed.subject != _name_of(key)
            or extensions != [_NOT_AN_AUTHORITY]
        ):
            return None
        parsed.verify_directly_issued_by(parsed)
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_verify_locations(cadata=certificate)
    except _UNREADABLE:
        return None
    return key.public_bytes_raw()


class Identity:
    """A node stores its certificate, because another version of the library might encode it with another id."""

    def __init__(self, seed: bytes, certificate: bytes | None = None) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.certificate = certificate or _certify(self._key)
        self.id = id_of(self.certificate)

    def client_context(self) -> ssl.SSLContext:
        return tls.client_context(self.credentials())

    def server_context(self, trusted: Iterable[bytes]) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.verify_mode, context.num_tickets = ssl.CERT_REQUIRED, 0
        context.verify_flags = ssl.VerifyFlags(_X509_V_FLAG_NO_CHECK_TIME)
        context.load_verify_locations(cadata=b"".join({self.certificate, *trusted}))
        return tls.equip(context, self.credentials())

    def credentials(self) -> str:
        """The certificate and the private key, in PEM."""
        key = self._key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        return ssl.DER_cert_to_PEM_cert(self.certificate) + key.decode()


def _name_of(key: Ed25519PublicKey) -> x509.Name:
    digest = hashlib.sha256(key.public_bytes_raw()).digest()
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, digest[:16].hex())])


def _certify(key: Ed25519PrivateKey) -> bytes:
    """Depends on nothing but the key, since both ends of an invitation derive it."""
    public = key.public_key()
    digest = hashlib.sha256(public.public_bytes_raw()).digest()
    name = _name_of(public)
    builder = (
        x509.CertificateBuilder(name, name, public, int.from_bytes(digest[16:], "big") | 1)
        .not_valid_before(datetime.datetime(1970, 1, 1))
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59))
        .add_extension(_NOT_AN_AUTHORITY, critical=True)
    )
    return builder.sign(key, None).public_bytes(serialization.Encoding.DER)
