"""Configurations, and a certificate's prefixes. What is not refused can start an engine."""

import re
import shutil
from ipaddress import ip_network
from pathlib import Path

from cryptography import x509
from cryptography.hazmat import asn1
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from overlay.config import ConfigError, load_config
from overlay.config.gateway import load_gateway
from overlay.config.validate import to_settings
from overlay.core.crypto.prefixes import OID, Prefixes, extension_of, prefixes_in
from overlay.core.engine import Engine
from overlay.fleet.create import init_fleet
from tests.fuzz.decoders import TRAIN
from tests.fuzz.kinds import check_refusal, folder, one_of, saved

CONFIGS = Path(__file__).parents[2] / "configs"
_KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))
_MODEL = x509.load_der_x509_certificate(TRAIN.der)

init_fleet(folder() / "fleet", trains=2)
# The files that the examples name, and the defaults of a file that is called fuzz.toml.
for _name, _like in ("fuzz.crt", "wayside.crt"), ("fuzz.key", "wayside.key"):
    shutil.copy(folder() / "fleet" / _like, folder() / "fleet" / _name)
shutil.copy(folder() / "fleet/authority.crt", folder() / "fleet/redis-authority.crt")
saved("fleet/redis.password", b"for-tests-only")


def node(data: bytes) -> None:
    try:
        config = load_config(saved("fleet/fuzz.toml", data))
    except ConfigError as error:
        check_refusal(error)
        return
    engine = Engine(
        config.identity, to_settings(config), 0, random_bytes=bytes, calendar_s=lambda: 0
    )
    engine.poll_output(0)


def gateway(data: bytes) -> None:
    try:
        assert load_gateway(saved("fleet/fuzz.toml", data)).listens
    except ConfigError as error:
        check_refusal(error)


def prefixes(data: bytes) -> None:
    found = prefixes_in(_certificate(x509.UnrecognizedExtension(OID, data)))
    assert found is None or prefixes_in(_certificate(extension_of(found))) == found


def _certificate(extension: x509.UnrecognizedExtension) -> bytes:
    builder = x509.CertificateBuilder(
        _MODEL.issuer,
        _MODEL.subject,
        _KEY.public_key(),
        1,
        _MODEL.not_valid_before_utc,
        _MODEL.not_valid_after_utc,
    )
    return builder.add_extension(extension, False).sign(_KEY, None).public_bytes(Encoding.DER)


def _without_comments(file: Path) -> str:
    return re.sub(r"(?m)\s*#.*$", "", file.read_text("utf-8"))


_NETWORKS = tuple(map(ip_network, ("10.78.1.0/24", "fd00:78:1::/48")))
_PREFIXES = extension_of(Prefixes(_NETWORKS, (ip_network("0.0.0.0/0"),), _NETWORKS)).value
_FILES = sorted(CONFIGS.rglob("*.toml"))

TARGET, SEEDS = one_of(
    (node, [_without_comments(file) for file in _FILES]),
    (gateway, [_without_comments(CONFIGS / "gateways/gateway-1.toml")]),
    (prefixes, [_PREFIXES]),
    (lambda body: prefixes(asn1.encode_der(body)), [asn1.decode_der(bytes, _PREFIXES)]),
)
