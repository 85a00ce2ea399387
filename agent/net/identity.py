"""Who a node is: an Ed25519 key and its self-signed certificate, whose digest is the node's id.

There is no authority. A peer is trusted because its very certificate is in the membership, so
nothing expires and no clock matters.
"""

import datetime
import hashlib
import os
import ssl
from collections.abc import Iterable

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

SEED_BYTES = 32
ID_BYTES = 16

_X509_V_FLAG_NO_CHECK_TIME = 0x200000


def id_of(certificate: bytes) -> str:
    return hashlib.sha256(certificate).digest()[:ID_BYTES].hex()


class Identity:
    """A node keeps its certificate. One made afresh for the same seed has the same key, but maybe another id."""

    def __init__(self, seed: bytes, certificate: bytes | None = None) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(seed)
        self.certificate = certificate or _certify(self._key)
        self.id = id_of(self.certificate)

    def client_context(self) -> ssl.SSLContext:
        """The handshake proves that the server holds its key. The caller must then compare ids."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        return self._equip(context)

    def server_context(self, trusted: Iterable[bytes]) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.verify_mode, context.num_tickets = ssl.CERT_REQUIRED, 0
        context.verify_flags = ssl.VerifyFlags(_X509_V_FLAG_NO_CHECK_TIME)
        context.load_verify_locations(cadata=b"".join({self.certificate, *trusted}))
        return self._equip(context)

    def _equip(self, context: ssl.SSLContext) -> ssl.SSLContext:
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        key = self._key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        with open(os.memfd_create("volrep-key"), "wb", buffering=0) as memory:  # OpenSSL reads keys only from files
            memory.write(ssl.DER_cert_to_PEM_cert(self.certificate).encode() + key)
            context.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
        return context


def _certify(key: Ed25519PrivateKey) -> bytes:
    """Depends on nothing but the key, since both ends of an invitation derive it."""
    public = key.public_key()
    digest = hashlib.sha256(public.public_bytes_raw()).digest()
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, digest[:16].hex())])
    builder = (
        x509.CertificateBuilder(name, name, public, int.from_bytes(digest[16:], "big") | 1)
        .not_valid_before(datetime.datetime(1970, 1, 1))
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    )
    return builder.sign(key, None).public_bytes(serialization.Encoding.DER)
