"""The key that signs updates. Its private half stays in the project's folder; boards get the public one."""

from pathlib import Path
from typing import TYPE_CHECKING

from fieldmesh.errors import FieldmeshError
from fieldmesh.project.inputs import SIGNING_KEY_FILE
from fieldmesh.provision.key import read_secret, write_secret
from fieldmesh_node.update.package import EXPONENT, SIGNATURE_BYTES

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

_HEADING = "fieldmesh-key-1 for signing updates"


class Signer:
    def __init__(self, key: "RSAPrivateKey") -> None:
        self._key = key
        self.public = key.public_key().public_numbers().n.to_bytes(SIGNATURE_BYTES, "big")

    def sign(self, content: bytes) -> bytes:
        from cryptography.hazmat.primitives import hashes
        from cryptography.hazmat.primitives.asymmetric import padding

        return self._key.sign(content, padding.PKCS1v15(), hashes.SHA256())


def make_signer(folder: Path) -> Signer:
    from cryptography.hazmat.primitives.asymmetric import rsa
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = rsa.generate_private_key(EXPONENT, 8 * SIGNATURE_BYTES)
    text = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    write_secret(folder / SIGNING_KEY_FILE, f"{_HEADING}\n{text}")
    return Signer(key)


def existing_signer(folder: Path) -> Signer | None:
    path = folder / SIGNING_KEY_FILE
    if (text := read_secret(path)) is None:
        return None
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        key = load_pem_private_key(text.encode(), None) if text.startswith(_HEADING) else None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not (
        isinstance(key, RSAPrivateKey)
        and (key.key_size, key.public_key().public_numbers().e) == (8 * SIGNATURE_BYTES, EXPONENT)
    ):
        raise FieldmeshError(
            f"{path}: this is not a whole key for signing updates. Restore it from a copy, or delete it and "
            "deploy every board again with a new one."
        )
    return Signer(key)
