"""`overlay-plan tunnel`."""

import textwrap
from dataclasses import asdict
from pathlib import Path

import click
import numpy as np

from overlay_plan.commands import output
from overlay_plan.line import keys as limits
from overlay_plan.line.model import Section
from overlay_plan.propagation.pathloss import free_space_loss_db
from overlay_plan.propagation.solvers import SOLVERS
from overlay_plan.propagation.straight_tunnel import EIRP_DBM, TunnelSignal, straight_tunnel

JSON_VERSION = 1
_ROWS = 10
_SPAN = output.Number(limits.SPAN_MIN_M, limits.SPAN_MAX_M)


@click.command(context_settings={"show_default": True})
@click.option("--width-m", type=_SPAN, default=4.4, help="From wall to wall.")
@click.option("--height-m", type=_SPAN, default=4.0, help="From floor to roof.")
@click.option(
    "--length-m",
    type=output.Number(1, limits.LENGTH_MAX_M),
    default=1000.0,
    help="From the antenna to the last sample.",
)
@click.option(
    "--frequency-mhz",
    type=output.Number(limits.FREQUENCY_MIN_MHZ, limits.FREQUENCY_MAX_MHZ),
    default=2440.0,
    help="The radio's frequency.",
)
@click.option(
    "--method",
    type=click.Choice(SOLVERS),
    default="rays",
    help="Ray tracing, the parabolic equation, or a hybrid of the two.",
)
@click.option("--average/--no-average", default=True, help="Over 40 wavelengths.")
@output.output_options
def tunnel(
    width_m: float,
    height_m: float,
    length_m: float,
    frequency_mhz: float,
    method: str,
    average: bool,
    out: Path,
    as_json: bool,
) -> None:
    """Signal at each metre of a straight rectangular tunnel of concrete.

    Both antennas are isotropic, vertically polarised and at the centre. The EIRP is 20 dBm.
    """
    output.check_folder(out)
    section = Section(length_m, "rectangle", width_m, height_m)
    with output.progress(f"Solving by {method}") as progress:
        signal = straight_tunnel(
            section, frequency_mhz, method, averaged=average, progress=progress
        )
    if as_json:
        rounded = {"rss_dbm": signal.rss_dbm.round(3)}
        output.print_json(JSON_VERSION, {"method": method} | asdict(signal) | rounded)
    else:
        _print_table(signal)
    for note in signal.notes:
        output.note(note)
    title = f"{width_m:g} by {height_m:g} m at {frequency_mhz:g} MHz"
    with output.plot(out / f"tunnel-{method}.png") as figure:
        axes = figure.subplots()
        distance_m, rss_dbm = signal.distance_m, signal.rss_dbm
        axes.plot(distance_m, np.where(signal.doubtful, np.nan, rss_dbm), label=method)
        if signal.doubtful.any():
            doubtful_dbm = np.where(signal.doubtful, rss_dbm, np.nan)
            axes.plot(distance_m, doubtful_dbm, "C0:", label="doubtful")
        free_dbm = EIRP_DBM - free_space_loss_db(distance_m, frequency_mhz)
        axes.plot(distance_m, free_dbm, "0.5", label="free space")
        if signal.far_slope_db_per_km is not None and signal.theory_db_per_km:
            far = (distance_m >= signal.far_m[0]) & ~signal.doubtful
            fall_db = signal.theory_db_per_km * (distance_m[far] - distance_m[far].mean()) / 1000
            label = f"slope of waveguide theory, {signal.theory_db_per_km:.2f} dB/km"
            axes.plot(distance_m[far], rss_dbm[far].mean() - fall_db, "C1--", label=label)
        if not distance_m.size:
            why = textwrap.fill(" ".join(signal.notes), 70)
            axes.text(0.5, 0.5, why, transform=axes.transAxes, ha="center", va="center")
            axes.set_yticks([])
        axes.set(title=title, xlabel="distance (m)", ylabel="signal (dBm)", xlim=(0, length_m))
        figure.legend(loc="outside lower center", ncols=4, frameon=False)


def _print_table(signal: TunnelSignal) -> None:
    count = len(signal.distance_m)
    wanted_m = np.linspace(0, signal.far_m[1], _ROWS + 1 if count else 0)
    shown = np.unique(np.minimum(np.searchsorted(signal.distance_m, wanted_m), count - 1))
    output.print_table(
        ["distance m", "signal dBm", "doubtful"],
        [
            [
                f"{signal.distance_m[i]:g}",
                f"{signal.rss_dbm[i]:.1f}",
                "yes" * int(signal.doubtful[i]),
            ]
            for i in shown
        ],
    )
    slope = signal.far_slope_db_per_km
    found = "too few sure samples" if slope is None else f"{slope:.2f} dB/km"
    output.say()
    output.say(f"Loss from {signal.far_m[0]:g} to {signal.far_m[1]:g} m: {found}.")
    theory = signal.theory_db_per_km
    expected = "not valid in so narrow a tunnel" if theory is None else f"{theory:.2f} dB/km"
    output.say(f"Waveguide theory: {expected}.")
