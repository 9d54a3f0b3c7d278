"""A made-up authority, and what it signs for servers and clients on loopback."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat


class Certificates:
    """`both` holds `key` and `certificate` in one file."""

    def __init__(self, folder):
        files = (str(folder / f"{name}.pem") for name in ["ca", "certificate", "key", "both"])
        self.ca, self.certificate, self.key, self.both = files
        signer, own = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
        loopback = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
        authority = _signed("authority", signer, signer, x509.BasicConstraints(True, None))
        certificate = _signed("loopback", own, signer, loopback)
        key = own.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (folder / self.ca).write_bytes(authority)
        (folder / self.certificate).write_bytes(certificate)
        (folder / self.key).write_bytes(key)
        (folder / self.both).write_bytes(key + certificate)


def _signed(name, key, signer, extension):
    now = datetime.now(UTC)
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string("CN=authority"),
        subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - timedelta(days=1),
        not_valid_after=now + timedelta(days=1),
    )
    return builder.add_extension(extension, False).sign(signer, SHA256()).public_bytes(Encoding.PEM)
