"""The signal that a train hears from each access point, by any model."""

import math
from dataclasses import replace

import numpy as np

from overlay_common.toml import advice, show
from overlay_plan.errors import PlanError
from overlay_plan.line.model import AccessPoint, Floats, Line, Receiver
from overlay_plan.progress import Progress
from overlay_plan.propagation.ceiling import with_ceilings
from overlay_plan.propagation.corrections import corrected
from overlay_plan.propagation.pathloss import PRESETS
from overlay_plan.propagation.signals import AVERAGE_WAVELENGTHS, Signal, Solution
from overlay_plan.propagation.solvers import DEFAULT_MODEL, SOLVERS, heard, solver

MODELS = (*SOLVERS, *PRESETS)
SAMPLES_MAX = 5_000_000  # positions times access points
_WINDOW_STEPS_MIN = 4
_BAND_SHARE = 0.2


def predict(
    line: Line,
    model: str = DEFAULT_MODEL,
    *,
    step_m: float = 1.0,
    seed: int = 0,
    averaged: bool = True,
    progress: Progress | None = None,
) -> Signal:
    """Predict each access point's signal, every `step_m` from the start of the line.

    The signal is that of the best receiver, after its losses. `model` is "hybrid", "rays", "vpe" or
    a path-loss preset, whose shadowing follows `seed`. A solver's power is `averaged` over 40
    wavelengths. A preset gives such a local mean already.
    """
    if model not in MODELS:
        raise PlanError(f"there is no model {show(model)}. {advice(model, MODELS)}")
    if not 0 < step_m <= line.length_m:
        raise PlanError(
            f"{line.source}: a step of {step_m:g} m does not fit the line. "
            f"Give one above 0 and up to {line.length_m:g} m."
        )
    window_m = AVERAGE_WAVELENGTHS * line.wavelength_m if averaged and model in SOLVERS else 0
    # A window that held only its own sample would average nothing, so solve between long steps.
    stride = math.ceil(step_m * _WINDOW_STEPS_MIN / window_m) if window_m else 1
    steps = line.length_m / step_m * stride
    if steps * len(line.access_points) > SAMPLES_MAX:
        raise PlanError(
            f"{line.source}: {steps:,.0f} positions for {len(line.access_points)} access points "
            f"are over the limit of {SAMPLES_MAX:,} samples. Take a longer step or a shorter line."
        )
    position_m: Floats = np.arange(int(steps + 1e-6) + 1, dtype=float) * step_m / stride
    position_m = np.minimum(position_m.round(9), line.length_m)
    rows: list[Floats] = []
    doubts, methods = [], {}
    notes: dict[str, list[str]] = {}

    def report(share: float) -> None:
        if progress:
            progress((len(rows) + share) / len(line.access_points))

    for access_point in line.access_points:
        if model in SOLVERS:
            solution = solver(model)(line, access_point, position_m, report)
        else:
            solution = _by_preset(line, access_point, position_m, model, seed)
        report(1)
        rss_dbm, doubtful = heard(line, solution, position_m, window_m)
        rows.append(rss_dbm[::stride])
        doubts.append(doubtful[::stride])
        if solution.method is not None:
            methods[access_point.name] = solution.method[::stride]
        for note in solution.notes:
            notes.setdefault(note, []).append(access_point.name)
    names = tuple(access_point.name for access_point in line.access_points)
    told = tuple(
        note if tuple(whose) == names else f"{', '.join(whose)}: {note}"
        for note, whose in notes.items()
    )
    antennas = [each.antenna for each in line.access_points] + [
        each.antenna for each in line.receivers
    ]
    assumed = (note for each in antennas if each.measured for note in each.measured.notes)
    told += tuple(dict.fromkeys(assumed))
    signal = Signal(
        model, position_m[::stride], names, np.array(rows), np.array(doubts), told, methods
    )
    return replace(with_ceilings(line, corrected(line, signal)), chainage=line.chainage)


def _by_preset(
    line: Line, access_point: AccessPoint, position_m: Floats, name: str, seed: int
) -> Solution:
    """A link budget. Of the geometry, only distance counts, and the way that antennas face."""
    model, ahead_m = PRESETS[name], position_m - access_point.position_m
    along, level = np.where(ahead_m < 0, -1.0, 1.0), np.zeros_like(ahead_m)
    # Seeded by name, so that adding or removing an access point leaves the others as they were.
    rng = np.random.default_rng([seed, *access_point.name.encode()])
    shadowing_db = model.shadowing_db(ahead_m, rng)

    def heard_dbm(receiver: Receiver) -> Floats:
        across_m = math.hypot(
            receiver.offset_m - access_point.offset_m, receiver.height_m - access_point.height_m
        )
        distance_m = np.maximum(np.hypot(ahead_m, across_m), line.wavelength_m)
        aim = access_point.antenna.amplitude(along, level)
        aim = aim * receiver.antenna.amplitude(-along, level)
        budget_dbm = access_point.eirp_dbm + receiver.antenna.gain_dbi + 20 * np.log10(aim)
        return np.asarray(budget_dbm - model.loss_db(distance_m, line.frequency_mhz) - shadowing_db)

    rss_dbm = np.array([heard_dbm(receiver) for receiver in line.receivers])
    notes = [f"{name} knows nothing of this line's sections: it was fitted to another tunnel."]
    if model.measured_mhz and abs(line.frequency_mhz / model.measured_mhz - 1) > _BAND_SHARE:
        notes.append(
            f"{name} was measured at {model.measured_mhz:g} MHz, "
            f"far from this line's {line.frequency_mhz:g} MHz."
        )
    return Solution(rss_dbm, np.zeros(rss_dbm.shape, dtype=bool), tuple(notes))
