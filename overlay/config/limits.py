"""Holds the numbers of a table to the ranges that the model declares."""

from overlay.config.errors import fail
from overlay.config.model import Limits
from overlay_common.toml import fields_of, show


def check_numbers(source: str, place: str, table: object) -> None:
    """Hold each field of one table to the `Limits` in its annotation."""
    for field in fields_of(type(table)):
        limits = next((each for each in field.metadata if isinstance(each, Limits)), None)
        value = getattr(table, field.name)
        if limits is None or value is None or limits.least <= value <= limits.most:
            continue
        found, span = (
            f"{field.name} in {place} is {show(value)}",
            f"{limits.least} to {limits.most}",
        )
        if not limits.harm:
            fail(source, f"{found}, but must be from {span}.")
        cause = f"but {limits.harm}" if value < limits.least else "which is over the limit"
        fail(source, f"{found}, {cause}. Use {span}.")
