"""Decides by signal strength which of two radios a train holds, and which paths are weak."""

import math
from bisect import bisect_right
from collections.abc import Callable, Collection, Sequence
from typing import Final

from overlay.core.path.path import Path
from overlay.core.settings import BOTH, FIRST, SECOND_PATH, HandoffSettings, Use
from overlay.core.snapshot import saved
from overlay.core.timers import HANDOFF, Timers
from overlay.core.units import MS, NEVER, SECOND

# A report is forgotten after this long, in case the program that reports has died.
REPORT_LIFETIME_US: Final = SECOND
THRESHOLD_EPOCH_MS: Final = 50
# The reports of one scan come this close together, and no decision should fall between them.
SCAN_US: Final = 2 * MS
# A policy table counts the congestion window in steps of this size.
WINDOW_STEP_BYTES: Final = 8_000
NOT_HEARD: Final = -math.inf


class Handoff:
    def __init__(self, timers: Timers) -> None:
        self._due = timers.due
        self._settings = HandoffSettings()
        # The last SNR of each path, and when it is forgotten.
        self._reports: dict[Path, tuple[float, int]] = {}
        self.pair: tuple[Path, ...] = ()
        # The paths of the pair that act as primaries for now. If this is empty, no signal is
        # known, and the configured uses decide.
        self.held: tuple[Path, ...] = ()
        # The active path, if a handoff has just let go of it.
        self.released: Path | None = None
        self.weak: set[Path] = set()
        # When the next decision falls, and whether it has been put off to await a scan's end.
        self._epoch_us = NEVER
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
        active: Path | None,
        is_good: Callable[[Path], bool],
        is_withdrawn: Callable[[Path], bool],
    ) -> None:
        if self._due[HANDOFF] == NEVER and not self._reports:
            return
        self._reports = {path: report for path, report in self._reports.items() if now < report[1]}
        if active is not self.released:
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
            self._step(now, active, pair_db, is_good)
            # If one radio fades, the other takes over. Only if both fade are backups needed.
            least_db = table.levels_db[0] if table else self._settings.threshold_db
            self._judge(self.pair, max(pair_db), least_db)
        self.weak.intersection_update([*self._reports, *self.pair])
        for path, (snr_db, _) in self._reports.items():
            if path not in self.pair:
                self._judge([path], snr_db, self._settings.threshold_db)
        self._due[HANDOFF] = min([self._epoch_us, *(end for _, end in self._reports.values())])

    def save(self) -> saved.Handoff:
        return saved.Handoff(
            {path.name: report for path, report in self._reports.items()},
            [path.name for path in self.held],
            sorted([path.name for path in self.weak]),
        )

    def restore(self, now: int, state: saved.Handoff, paths: Collection[Path]) -> None:
        self._reports = {p: state.reports[p.name] for p in paths if p.name in state.reports}
        self.held = tuple(path for path in self.pair if path.name in state.held)
        self.weak = {path for path in paths if path.name in state.weak}
        if self.held or self.weak:
            self._due[HANDOFF] = now

    def _judge(self, paths: Sequence[Path], snr_db: float, least_db: float) -> None:
        margin_db = self._settings.hysteresis_db if paths[0] in self.weak else 0
        (self.weak.update if snr_db < least_db + margin_db else self.weak.difference_update)(paths)

    def _step(
        self, now: int, active: Path | None, pair_db: list[float], is_good: Callable[[Path], bool]
    ) -> None:
        first, second = self.pair
        if not self.held:
            usual = second if second.use is Use.PRIMARY and first.use is not Use.PRIMARY else first
            self.held = (active if active is not None and active in self.pair else usual,)
        action = (
            self._by_table(active, pair_db)
            if self._settings.table
            else self._by_threshold(*pair_db)
        )
        if action == BOTH:
            self.held = self.pair
        elif len(self.held) == 2:
            kept, left = self.pair if action == FIRST else (second, first)
            # The peer sees the new path come up half a round trip after we do. Wait for that, or
            # our Goodbye on the old path could leave it with none.
            if is_good(kept) and now >= kept.changed_us + kept.rtt.smoothed_us:
                self.held = (kept,)
                self.released = left if left is active else None

    def _holding(self) -> str:
        return BOTH if len(self.held) == 2 else FIRST if self.pair[0] in self.held else SECOND_PATH

    def _by_threshold(self, first_db: float, second_db: float) -> str:
        if (holding := self._holding()) == BOTH:
            return FIRST if first_db >= second_db else SECOND_PATH
        held_db, other_db = (first_db, second_db) if holding == FIRST else (second_db, first_db)
        settings = self._settings
        due = held_db < settings.threshold_db and other_db > held_db + settings.hysteresis_db
        return BOTH if due else holding

    def _by_table(self, active: Path | None, pair_db: list[float]) -> str:
        table = self._settings.table
        assert table is not None
        first, second = (bisect_right(table.levels_db, snr_db) for snr_db in pair_db)
        by_window = table.actions[self._holding()][first][second]
        window = (active or self.held[0]).sender.controller.window_bytes // WINDOW_STEP_BYTES
        return by_window[min(max(window, 1), len(by_window)) - 1]
