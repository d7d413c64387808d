"""What a train makes of its radios' signal: which of two to hold, and which paths are weak."""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Sequence

from overlay.core.delivery.recovery import WINDOW_BYTES_MIN
from overlay.core.path.path import Path
from overlay.core.settings import BOTH, FIRST, SECOND_PATH, HandoffSettings, Use
from overlay.core.units import MS, NEVER, SECOND

# A radio's driver that has gone quiet must not hold the train to its last word.
REPORT_LIFETIME_US = SECOND
THRESHOLD_EPOCH_MS = 50
# The reports of one scan come this close together, and no decision should fall between them.
SCAN_US = 2 * MS
NOT_HEARD = -math.inf


class Handoff:
    def __init__(self) -> None:
        self._settings = HandoffSettings()
        self._reports: dict[Path, tuple[float, int]] = {}  # the SNR, and when it is forgotten
        self.pair: tuple[Path, ...] = ()
        # Those of the pair that act as primaries. With none, the paths' uses decide.
        self.held: tuple[Path, ...] = ()
        # The lead, if a handoff has let go of it.
        self.released: Path | None = None
        self.weak: set[Path] = set()
        self._epoch_us = self.deadline_us = NEVER
        self._deferred = False

    def set_paths(self, paths: Collection[Path], settings: HandoffSettings) -> None:
        named = {path.name: path for path in paths}
        pair = tuple(named[name] for name in settings.paths if name in named)
        if pair != self.pair:
            self.held = tuple(path for path in pair if path in self.held)
            self.pair, self.weak, self._epoch_us = pair, set(), NEVER
        self._settings = settings
        self._reports = {path: report for path, report in self._reports.items() if path in paths}

    def report(self, now: int, path: Path, snr_db: float) -> None:
        self._reports[path] = snr_db, now + REPORT_LIFETIME_US
        if now + SCAN_US > self._epoch_us and not self._deferred:
            self._epoch_us, self._deferred = now + SCAN_US, True

    def snr_db(self, path: Path) -> float:
        return self._reports.get(path, (NOT_HEARD,))[0]

    def use(self, path: Path) -> Use:
        """The use that a path has for now."""
        if not self.held or path not in self.pair:
            return path.use
        if path in self.held:
            return Use.PRIMARY
        return Use.STANDBY if path.use is Use.STANDBY else Use.JOIN_ON_FAILURE

    def update(
        self,
        now: int,
        lead: Path | None,
        is_good: Callable[[Path], bool],
        is_withdrawn: Callable[[Path], bool],
    ) -> None:
        if self.deadline_us == NEVER and not self._reports:
            return
        self._reports = {path: report for path, report in self._reports.items() if now < report[1]}
        if lead is not self.released:
            self.released = None
        table = self._settings.table
        epoch_us = (table.epoch_ms if table else THRESHOLD_EPOCH_MS) * MS
        if not any(path in self._reports for path in self.pair):
            self.held, self._epoch_us = (), NEVER
            self.weak.difference_update(self.pair)
        elif self._epoch_us == NEVER:
            self._epoch_us = now + epoch_us  # the other radio's report is still to come
        elif now >= self._epoch_us:
            self._epoch_us, self._deferred = now + epoch_us - SCAN_US * self._deferred, False
            # What a radio hears is of no use while the train may not send on it.
            pair_db = [NOT_HEARD if is_withdrawn(path) else self.snr_db(path) for path in self.pair]
            self._step(now, lead, pair_db, is_good)
            # One radio that fades is the pair's own business. When both do, backups are due.
            least_db = table.levels_db[0] if table else self._settings.threshold_db
            self._judge(self.pair, max(pair_db), least_db)
        self.weak.intersection_update([*self._reports, *self.pair])
        for path, (snr_db, _) in self._reports.items():
            if path not in self.pair:
                self._judge([path], snr_db, self._settings.threshold_db)
        self.deadline_us = min([self._epoch_us, *(end for _, end in self._reports.values())])

    def _judge(self, paths: Sequence[Path], snr_db: float, least_db: float) -> None:
        margin_db = self._settings.hysteresis_db if paths[0] in self.weak else 0
        (self.weak.update if snr_db < least_db + margin_db else self.weak.difference_update)(paths)

    def _step(
        self, now: int, lead: Path | None, pair_db: list[float], is_good: Callable[[Path], bool]
    ) -> None:
        first, second = self.pair
        if not self.held:
            usual = second if second.use is Use.PRIMARY and first.use is not Use.PRIMARY else first
            self.held = (lead if lead is not None and lead in self.pair else usual,)
        action = (
            self._by_table(lead, pair_db) if self._settings.table else self._by_threshold(*pair_db)
        )
        if action == BOTH:
            self.held = self.pair
        elif len(self.held) == 2:
            kept, left = self.pair if action == FIRST else (second, first)
            # The peer calls a path up half a round trip after we do, and the Goodbye may be faster.
            if is_good(kept) and now >= kept.changed_us + kept.round_trip.smoothed_us:
                self.held = (kept,)
                self.released = left if left is lead else None

    def _holding(self) -> str:
        return BOTH if len(self.held) == 2 else FIRST if self.pair[0] in self.held else SECOND_PATH

    def _by_threshold(self, first_db: float, second_db: float) -> str:
        if (holding := self._holding()) == BOTH:
            return FIRST if first_db >= second_db else SECOND_PATH
        held_db, other_db = (first_db, second_db) if holding == FIRST else (second_db, first_db)
        settings = self._settings
        due = held_db < settings.threshold_db and other_db > held_db + settings.hysteresis_db
        return BOTH if due else holding

    def _by_table(self, lead: Path | None, pair_db: list[float]) -> str:
        table = self._settings.table
        assert table is not None
        first, second = (bisect_right(table.levels_db, snr_db) for snr_db in pair_db)
        by_window = table.actions[self._holding()][first][second]
        window = (lead or self.held[0]).lane.window_bytes // WINDOW_BYTES_MIN
        return by_window[min(window, len(by_window)) - 1]
