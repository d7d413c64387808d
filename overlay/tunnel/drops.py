"""Counts what happens to each service's datagrams, and logs those that were dropped."""

from collections import Counter
from collections.abc import Iterable

from overlay.observe.log import log_warning

# A report names so many services. The drops of all others share one further line.
LINES_MAX = 16
OTHER_SERVICES = "(other)"
_CARRIED = ("sent", "delivered")


class DropLog:
    def __init__(self, services: Iterable[str]) -> None:
        # What has happened since the last report. The forwards' ends count in these themselves.
        self.fresh: dict[str, Counter[str]] = {service: Counter() for service in services}
        # Peers choose the names of unknown services, so only the first few in a report are kept.
        self._unknown: Counter[str] = Counter()
        self._reported: Counter[str] = Counter(dict.fromkeys(_CARRIED, 0))

    def counters_of(self, service: str) -> Counter[str]:
        """They outlast a reload that removes the forward, so that the totals never fall."""
        return self.fresh.setdefault(service, Counter())

    def count_unknown(self, service: str) -> None:
        is_kept = service in self._unknown or len(self._unknown) < LINES_MAX
        self._unknown[service if is_kept else OTHER_SERVICES] += 1

    def totals(self) -> Counter[str]:
        """The counts of all services together, since the start."""
        totals = self._reported.copy()
        for counters in self.fresh.values():
            totals.update(counters)
        if self._unknown:
            totals["unknown_service"] += self._unknown.total()
        return totals

    def report(self, node: str) -> None:
        """Log the drops since the last report, first those of the forwards that lost the most."""
        lines = {
            service: Counter({key: n for key, n in counters.items() if key not in _CARRIED})
            for service, counters in self.fresh.items()
        }
        lines = dict(sorted(lines.items(), key=lambda line: -line[1].total()))
        for service, count in self._unknown.items():
            lines.setdefault(service, Counter())["unknown_service"] = count
        others = lines.pop(OTHER_SERVICES, Counter())
        named = [(service, drops) for service, drops in lines.items() if drops]
        others = sum((drops for _, drops in named[LINES_MAX:]), others)
        for service, drops in (*named[:LINES_MAX], (OTHER_SERVICES, others)):
            if drops:
                log_warning(node, "forward_dropped", service=service, **drops)
        self._reported = self.totals()
        for counters in (*self.fresh.values(), self._unknown):
            counters.clear()
