"""TLS contexts from a node's credentials. The keeper uses this too, so it needs only the standard library."""

import os
import ssl


def client_context(credentials: str) -> ssl.SSLContext:
    """The handshake proves that the server holds its key. The caller must then compare ids."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return equip(context, credentials)


def equip(context: ssl.SSLContext, credentials: str) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    with open(os.memfd_create("volrep-key"), "wb", buffering=0) as memory:  # OpenSSL reads keys only from files
        memory.write(credentials.encode())
        context.load_cert_chain(f"/proc/self/fd/{memory.fileno()}")
    return context
