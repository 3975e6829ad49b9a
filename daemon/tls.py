"""TLS 1.3 in which the listener's certificate is nothing but a wrapper for its device key."""

import datetime
import os
import ssl

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from plait.core.keys import DeviceKey, is_identity, private_pem
from plait.protocol.messages import PeerError


def _context(protocol: "ssl._SSLMethod") -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context


def listener_context(key: DeviceKey) -> ssl.SSLContext:
    pem = private_pem(key)
    private = serialization.load_pem_private_key(pem, password=None)
    assert isinstance(private, Ed25519PrivateKey)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "plait")])
    # Nobody checks the dates, since a device's clock may be anywhere.
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=private.public_key(),
        serial_number=1,
        not_valid_before=datetime.datetime(1970, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(private, None)
    context = _context(ssl.PROTOCOL_TLS_SERVER)
    # A resumed session would skip the certificate.
    context.num_tickets = 0
    # `ssl` loads keys only from files. This one is in memory, so a full disk does not matter.
    with open(os.memfd_create("plait"), "wb", buffering=0) as file:
        file.write(pem + certificate.public_bytes(serialization.Encoding.PEM))
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context


def dialler_context() -> ssl.SSLContext:
    """Accepts any certificate. TLS still proves that the listener holds the key in it."""
    context = _context(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def device_in(certificate: bytes | None) -> bytes:
    try:
        key = x509.load_der_x509_certificate(certificate or b"").public_key()
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        key = None
    if not isinstance(key, Ed25519PublicKey) or not is_identity(key.public_bytes_raw()):
        raise PeerError("the listener's certificate holds no device key; it is not a plait daemon")
    return key.public_bytes_raw()
