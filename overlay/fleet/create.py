"""Creates a fleet's directory (authority, keys and configurations), and adds nodes to it."""

import os
import re
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from overlay.config import Config, ConfigError, ListenConfig, OverlayConfig, PathConfig, keyfiles
from overlay.config.document import read_document
from overlay.config.errors import fail
from overlay.config.hop_keys import HOP_KEY_FILE
from overlay.config.keyfiles import AUTHORITY_CERTIFICATE
from overlay.config.load import read_listens, read_overlay, read_paths
from overlay.config.model import CHAIN, RedisConfig
from overlay.config.service import read_services
from overlay.config.validate import check_redis, to_settings
from overlay.core.crypto.identity import Identity, Issuer, Member, Role, public_key_of
from overlay.core.settings import Use
from overlay.fleet.files import create_files
from overlay.fleet.hop_key import new_hop_key, read_hop_key
from overlay.fleet.layouts import CHAIN_PORT, ChainLayout, GatewayLayout
from overlay.fleet.register import (
    AUTHORITY_KEY,
    Register,
    authority_key_pem,
    certificate_files,
    issue,
    new_issuer,
    open_register,
)
from overlay.fleet.templates import gateway_toml, redis_table, relay_toml, train_toml, wayside_toml
from overlay.util.address import PORT_MAX, Address, ip_of, parse_host
from overlay_common.toml import show

TRAINS_MAX = 10_000
HOST_DEFAULT = "127.0.0.1"
PORTS_DEFAULT = (47001, 47002)
WAYSIDE = "wayside"

_PATH_NAMES = ("wifi", "lte")


def init_fleet(
    directory: str | os.PathLike[str],
    *,
    trains: int,
    host: str = HOST_DEFAULT,
    ports: Sequence[int] = PORTS_DEFAULT,
) -> None:
    """Write `wayside.toml`, `train-1.toml` and so on with their keys, or raise ConfigError."""
    folder = Path(directory)
    _check_trains(trains)
    host = _checked_host(host)
    listens = _listens_on(host, ports)
    _make_fleet(folder, wayside_toml(WAYSIDE, listens), [_paths_to(listens, host)] * trains)


def init_gateways(directory: str | os.PathLike[str], *, trains: int, layout: GatewayLayout) -> None:
    """Like `init_fleet`, for a wayside behind the gateways `gateway-1` and so on."""
    _check_trains(trains)
    check_redis("--redis", RedisConfig(layout.redis))
    hosts = [_checked_host(host) for host in layout.hosts]
    listens = [_listens_on(host, ports) for host, ports in zip(hosts, layout.ports, strict=True)]
    paths_by_gateway = [_paths_to(own, host) for own, host in zip(listens, hosts, strict=True)]
    paths = [
        [
            paths_by_gateway[layout.gateway_for(train, path)][path]
            for path in range(len(_PATH_NAMES))
        ]
        for train in range(trains)
    ]
    gateways = {
        f"gateway-{number}.toml": gateway_toml(f"gateway-{number}", WAYSIDE, layout.redis, own)
        for number, own in enumerate(listens, 1)
    }
    wayside = wayside_toml(WAYSIDE, ()) + redis_table(layout.redis)
    _make_fleet(Path(directory), wayside, paths, others=gateways)


def _listens_on(host: str, ports: Sequence[int]) -> list[ListenConfig]:
    if len(ports) != len(_PATH_NAMES) or len({p for p in ports if 0 < p <= PORT_MAX}) != len(ports):
        raise ConfigError(f"the ports are {show(ports)}. Give two different ones, 1 to {PORT_MAX}.")
    # For a host name, listen on every address. A host's own name often resolves to loopback on that
    # host, where no train could reach it.
    listen_host = host if ip_of(host) or host == "localhost" else "0.0.0.0"
    return [
        ListenConfig(name, "udp", Address(listen_host, port))
        for name, port in zip(_PATH_NAMES, ports, strict=True)
    ]


def init_chain(directory: str | os.PathLike[str], *, trains: int, layout: ChainLayout) -> None:
    """Like `init_fleet`, for trains that reach the wayside through `relay-1` and so on."""
    _check_trains(trains)
    paths = [[layout.train_path(WAYSIDE, number, trains)] for number in range(1, trains + 1)]
    relays = [layout.relay(number) for number in range(1, layout.relays + 1)]
    _make_fleet(Path(directory), wayside_toml(WAYSIDE, layout.wayside()), paths, relays)


def _check_trains(trains: int) -> None:
    if not 1 <= trains <= TRAINS_MAX:
        raise ConfigError(f"cannot make {trains} trains. Ask for 1 to {TRAINS_MAX}.")


def _make_fleet(
    folder: Path,
    wayside: str,
    trains: Sequence[Sequence[PathConfig]],
    relays: Sequence[Sequence[ListenConfig]] = (),
    others: Mapping[str, str] | None = None,
) -> None:
    if os.path.lexists(folder / AUTHORITY_CERTIFICATE):
        fail(
            str(folder),
            "a fleet already exists here, and its keys are never overwritten. "
            "Use `overlay add-train`, or choose another directory.",
        )

    issuer = new_issuer(f"fleet-{secrets.token_hex(4)}")
    files = {
        AUTHORITY_KEY: authority_key_pem([issuer.seed]),
        AUTHORITY_CERTIFICATE: keyfiles.certificate_pem(issuer.authority.der),
    }
    files |= _node_files(_enrol(issuer, WAYSIDE, Role.WAYSIDE), wayside)
    files |= others or {}
    for number, paths in enumerate(trains, 1):
        name = f"train-{number}"
        toml = train_toml(name, OverlayConfig(), paths)
        files |= _node_files(_enrol(issuer, name, Role.TRAIN), toml)
    for number, radios in enumerate(relays, 1):
        name = f"relay-{number}"
        files |= _node_files(_enrol(issuer, name, Role.RELAY), relay_toml(name, radios))
    if relays:
        files[HOP_KEY_FILE] = new_hop_key().pem(issuer.authority.overlay_id)
    _write(folder, files, "Choose another directory.")


def add_train(directory: str | os.PathLike[str], name: str | None = None) -> Path:
    """Enrol one more train and return its configuration's path. No other file changes."""
    with open_register(directory) as register:
        folder = register.folder
        identity = _enrol_new(register, name, Role.TRAIN)
        toml = new_train_toml(register, identity.member)
        _write(folder, _node_files(identity, toml), "Choose another name.")
    return folder / f"{identity.member.name}.toml"


def add_relay(
    directory: str | os.PathLike[str], name: str | None = None, radios: Sequence[str] = ()
) -> Path:
    """Enrol one more relay, with the interfaces `radios` or else like the first relay."""
    with open_register(directory) as register:
        folder = register.folder
        models = [folder / f"relay-{number}.toml" for number in _numbers(register, Role.RELAY)]
        model = next((file for file in models if file.exists()), None)
        listens = read_listens(read_document(model)) if model else ()
        # Only a relay that names its interfaces can be copied. On loopback a relay's ports give its
        # position in the chain, so a copy would take the same position.
        if radios or not listens or not all(listen.interface for listen in listens):
            if not radios:
                fail(str(folder), "no relay here names its interfaces. Give them with --radios.")
            port = listens[0].address.port if listens else CHAIN_PORT
            listens = ChainLayout(1, port, tuple(radios)).relay(1)
        identity = _enrol_new(register, name, Role.RELAY)
        name, hop_key = identity.member.name, read_hop_key(register)
        to_settings(Config(str(model or folder), identity, listens=listens, hop_key=hop_key))
        _write(folder, _node_files(identity, relay_toml(name, listens)), "Choose another name.")
    return folder / f"{name}.toml"


def _enrol_new(register: Register, name: str | None, role: Role) -> Identity:
    if name is None:
        # Take the number after the highest. A gap in the numbers may belong to a train whose files
        # have been moved on board.
        name = f"{role}-{max(_numbers(register, role), default=0) + 1}"
    history = register.history(name)
    if history and history[-1].serial not in register.revoked():
        fail(
            str(register.folder),
            f"{name} already exists, so nothing was written. "
            "Choose another name, or use `overlay renew`.",
        )
    return _enrol(register.issuer, name, role, history[-1] if history else None)


def new_train_toml(register: Register, member: Member) -> str:
    """The configuration of a new train, copied from an existing one and validated."""
    folder, authorities = register.folder, register.authorities
    model = _model_train(folder, _numbers(register, Role.TRAIN))
    document = read_document(model)
    overlay = read_overlay(document)
    paths = read_paths(document) or _paths_to(read_listens(document))
    # Copy trust_clock only from a train. That the wayside's clock is right says nothing about a
    # train's.
    trust_clock = "path" in document and document.table("identity").boolean("trust_clock", False)
    # The same goes for services, since a wayside's rules are for what the wayside sends.
    services = read_services(document) if "path" in document else ()
    try:
        peers = tuple(
            keyfiles.read_member(folder / f"{peer}.crt", authorities)
            for peer in dict.fromkeys(path.peer for path in paths)
        )
    except keyfiles.KeyFileError as error:
        raise ConfigError(f"{error} A train needs the certificate of each path's peer.") from None
    hop_key = read_hop_key(register) if any(path.transport == CHAIN for path in paths) else None
    identity = Identity(authorities, member, b"", peers)
    to_settings(Config(str(model), identity, overlay, paths, services=services, hop_key=hop_key))
    return train_toml(member.name, overlay, paths, services=services, trust_clock=trust_clock)


def _checked_host(text: str) -> str:
    try:
        host = parse_host(text.strip())
    except ValueError as error:
        raise ConfigError(
            f"the host is {show(text)}, but {error} Give the wayside's, without a port."
        ) from None
    if Address(host, 0).is_wildcard:
        raise ConfigError(f"no train can send to {host}. Give an address of the wayside.")
    return host


def _paths_to(listens: Sequence[ListenConfig], host: str | None = None) -> tuple[PathConfig, ...]:
    """A train's path to each of the wayside's listeners. The first is the primary."""
    return tuple(
        PathConfig(
            listen.name,
            WAYSIDE,
            listen.transport,
            Address(host or listen.address.host, listen.address.port),
            Use.JOIN_ON_FAILURE if index else Use.PRIMARY,
        )
        for index, listen in enumerate(listens)
    )


def _numbers(register: Register, role: Role) -> list[int]:
    """The numbers N, in order, for which a node such as `train-N` has a certificate or a file."""
    names = register.names() | {path.stem for path in register.folder.glob(f"{role}-*")}
    matches = (re.fullmatch(rf"{role}-([0-9]{{1,9}})", name) for name in names)
    return sorted({int(match[1]) for match in matches if match})


def _model_train(folder: Path, numbers: Sequence[int]) -> Path:
    """Return the file whose addresses and timings a new train takes."""
    for number in numbers:
        if (model := folder / f"train-{number}.toml").exists():
            return model
    model = folder / f"{WAYSIDE}.toml"
    listens = read_listens(read_document(model))
    if not listens or any(row.address.is_wildcard or row.transport == CHAIN for row in listens):
        fail(
            str(model),
            "it does not say at which host trains reach the wayside. "
            "Put a copy of train-1.toml beside it, to take the paths from.",
        )
    return model


def _enrol(issuer: Issuer, name: str, role: Role, after: Member | None = None) -> Identity:
    """Make a new key and a certificate for it. `after` is the name's previous certificate."""
    private_key = X25519PrivateKey.generate().private_bytes_raw()
    member = issue(issuer, name, role, public_key_of(private_key), after=after)
    return Identity((issuer.authority,), member, private_key)


def _node_files(identity: Identity, toml: str) -> dict[str, str]:
    name = identity.member.name
    key = X25519PrivateKey.from_private_bytes(identity.private_key)
    return {
        f"{name}.key": keyfiles.private_key_pem(key),
        **certificate_files(identity.member),
        f"{name}.toml": toml,
    }


def _write(folder: Path, files: Mapping[str, str], advice_if_taken: str) -> None:
    try:
        create_files(folder, files)
    except FileExistsError as error:
        fail(str(error.filename), f"already exists, so nothing was written. {advice_if_taken}")
    except OSError as error:
        fail(str(error.filename or folder), f"{error.strerror}, so nothing was written.")
