"""Every target by its name. Only the chosen one is imported, since instrumenting is slow."""

from importlib import import_module

from tests.fuzz.kinds import Target

# The module, and the names that the target and its seeds have there.
TARGETS = {
    "records": ("decoders", "records", "RECORD_SEEDS"),
    "introduction": ("decoders", "introduction", "INTRODUCTION_SEEDS"),
    "local-socket": ("decoders", "local_packet", "LOCAL_SEEDS"),
    "polling-message": ("decoders", "polling_message", "POLLING_SEEDS"),
    "polling-server": ("polling", "server", "SERVER_SEEDS"),
    "polling-vobc": ("polling", "vobc", "VOBC_SEEDS"),
    "ip-message": ("packets", "message", "MESSAGE_SEEDS"),
    "ip-device": ("packets", "device", "DEVICE_SEEDS"),
    "recording": ("recordings", "recording", "SEEDS"),
    "take-over": ("take_over", "TARGET", "SEEDS"),
    "operation": ("operation", "TARGET", "SEEDS"),
    "configuration": ("configurations", "TARGET", "SEEDS"),
    "acceptance": ("acceptance", "TARGET", "SEEDS"),
    "planner": ("planner", "TARGET", "SEEDS"),
    "rogue-train": ("members", "rogue_train", "TRAIN_SEEDS"),
    "rogue-wayside": ("members", "rogue_wayside", "WAYSIDE_SEEDS"),
    "rogue-neighbour": ("relays", "rogue_neighbour", "SEEDS"),
    "rogue-lists": ("revocations", "rogue_lists", "SEEDS"),
}


def load(name: str) -> tuple[Target, list[bytes]]:
    place, target, seeds = TARGETS[name]
    module = import_module(f"tests.fuzz.{place}")
    return getattr(module, target), getattr(module, seeds)
