"""Logs what becomes of a configured address that cannot be used at once."""

from overlay.observe.log import log_info, log_warning
from overlay.util.names import Report


def address_log(node: str, setting: str) -> Report:
    def report(problem: str | None) -> None:
        if problem:
            log_warning(node, "address_awaited", setting=setting, problem=problem)
        else:
            log_info(node, "address_found", setting=setting)

    return report
