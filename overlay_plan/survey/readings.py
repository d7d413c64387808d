"""Surveys and saved predictions: their readings, and the signal along the line that they give."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

import msgspec
import numpy as np
from numpy.typing import NDArray

from overlay_common.table.cells import quote, tidy
from overlay_common.text import FileName
from overlay_plan.errors import PlanError
from overlay_plan.line.chainage import Chainage
from overlay_plan.line.model import Floats, Line
from overlay_plan.propagation.signals import Signal
from overlay_plan.survey import columns, networks, placing, runs
from overlay_plan.survey.columns import Layout
from overlay_plan.survey.fixes import leave_out
from overlay_plan.survey.sheet import (
    Column,
    Sheet,
    parse_sheet,
    plain_text,
    read_sheet_text,
    write_sheet,
)
from overlay_plan.survey.values import read_positions_m, read_rss_dbm

FORMAT, VERSION = "railoverlay-signal", 1
TUNNEL_JSON_VERSION = 1
ACCESS_POINTS_MAX = 1000
CELLS_MAX = 20_000_000
_ORIGIN = "chainage at position 0:"
_RSS, _DOUBTFUL, _CEILING = " (dBm)", " (doubtful)", " (at most)"


@dataclass(frozen=True, slots=True)
class Series:
    """One access point's readings, in the file's order. Minus infinity is not heard."""

    name: str
    position_m: Floats
    rss_dbm: Floats
    across_m: Floats | None = None  # the Y of a survey on a grid
    doubtful: NDArray[np.bool_] | None = None  # only a prediction has it
    ceiling_dbm: Floats | None = None  # the most that a prediction's unknown signal can be
    run: runs.Ints | None = None  # of each reading, if the file tells runs apart


@dataclass(frozen=True, slots=True)
class Survey:
    source: str
    series: tuple[Series, ...]
    step_m: float = 1.0  # what a 1 in the file's positions stands for
    is_distance: bool = False  # the file says that it counts from the access point
    is_long: bool = False  # a row for each reading
    notes: tuple[str, ...] = ()
    chainage: Chainage | None = None  # of the line, unless the file counts from its start
    by_fixes: bool = False  # so a stretch with no reading may only have had no fix
    from_sites: bool = False  # each series holds distances from its own access point


def load_survey(
    path: FileName, layout: Layout | None = None, *, line: Line | None = None
) -> Survey:
    """Every reading of a table, a saved prediction, or the JSON of `overlay-plan tunnel`.

    With `line`, a table's chainages or coordinates become positions from the line's start, and
    readings that are not on the line are left out, with a note.
    """
    source, text = os.fspath(path), read_sheet_text(path)
    if re.match(r'\s*(\{|\[\s*[\[{"\d-])', text):
        return _from_json(source, text)
    sheet = parse_sheet(text, source)
    if saved := re.search(rf"{FORMAT} version (\d{{1,9}})", "".join(sheet.titles[:1])):
        return _from_saved(sheet, int(saved[1]))
    layout = layout or Layout()
    return _from_sheet(networks.only_networks(sheet, layout.networks), layout, line)


def load_signal(
    path: FileName, layout: Layout | None = None, *, mean: bool = False, line: Line | None = None
) -> Signal:
    """Read a survey or a prediction, with one value for each access point and position.

    Of several runs it is the weakest, since a train must get through on each. `mean` takes their
    mean power instead, as for a comparison. A stretch with no reading is unknown.
    """
    survey = load_survey(path, layout, line=line)
    if survey.from_sites and len(survey.series) > 1:
        raise PlanError(
            f"{survey.source}: distances from several sites make no one line. Give one --site, "
            "or --line, a line with a [track]."
        )
    chainage = line.chainage if line and not survey.from_sites else survey.chainage
    if survey.series[0].across_m is not None:
        raise PlanError(
            f"{survey.source}: X and Y make this a survey of an area, not of a line. To take X "
            "for the line, give --position-column X, and the size of a step with --grid-step-m."
        )
    position_m = np.unique(np.concatenate([series.position_m for series in survey.series]))
    if len(survey.series) * position_m.size > CELLS_MAX:
        raise PlanError(
            f"{survey.source}: access points times positions is over the limit of {CELLS_MAX:,}. "
            "Give a part of the survey, or round its positions."
        )
    notes, predicted = list(survey.notes), survey.series[0].doubtful is not None
    gaps_m = unseen_m = np.empty(0)
    if not (mean or predicted):
        tracks_m = [np.unique(each.position_m) for each in survey.series if survey.is_long]
        if (gaps_m := runs.unsurveyed_m(position_m, tracks_m)).size:
            notes.append(_gap_note(position_m, gaps_m, chainage))
        if line and not survey.from_sites:
            unseen_m = runs.unreached_m(position_m, line.length_m)
        gaps_m = np.union1d(gaps_m, unseen_m)
        unseen_m = gaps_m if survey.by_fixes else unseen_m
        position_m = np.union1d(position_m, gaps_m)
    rss_dbm = np.full((len(survey.series), position_m.size), np.nan)
    doubtful, ceilings_dbm = np.zeros(rss_dbm.shape, dtype=bool), {}
    spans_m = {} if mean else _spans_m(survey)
    for row, series in enumerate(survey.series):
        missed = np.zeros(position_m.size, dtype=bool)
        for run, rows in _runs_of(series, mean=mean):
            own_m, own_dbm = _merged(series.position_m[rows], series.rss_dbm[rows], notes, mean)
            run_dbm = np.full(position_m.size, np.nan)
            run_dbm[np.searchsorted(position_m, own_m)] = own_dbm
            if survey.is_long:  # a scanner hears one access point after another, as the train moves
                run_dbm = resample(own_m, own_dbm, position_m)
                run_dbm[np.isin(position_m, gaps_m)] = np.nan
                if np.count_nonzero(~np.isnan(run_dbm)) > own_m.size:
                    notes.append("An access point's signal is interpolated between close readings.")
            rss_dbm[row] = np.fmin(rss_dbm[row], run_dbm)
            if run in spans_m:
                passed = np.isin(position_m, series.position_m[rows])
                if survey.is_long:
                    passed = (position_m >= spans_m[run][0]) & (position_m <= spans_m[run][1])
                missed |= passed & np.isnan(run_dbm)
        # Where one run has no reading, those of the others only say how good it can be.
        if (missed := missed & (rss_dbm[row] > -np.inf)).any():
            ceilings_dbm[series.name] = np.where(missed, rss_dbm[row], np.inf)
            rss_dbm[row, missed] = np.nan
        if series.doubtful is not None:
            doubtful[row] = np.isin(position_m, series.position_m[series.doubtful])
        if series.ceiling_dbm is not None:
            first = np.unique(series.position_m, return_index=True)[1]
            ceilings_dbm[series.name] = series.ceiling_dbm[first]
    names = tuple(series.name for series in survey.series)
    marks, told = doubtful if predicted else None, tuple(dict.fromkeys(notes))
    return Signal(
        survey.source,
        position_m,
        names,
        rss_dbm,
        marks,
        told,
        ceilings_dbm=ceilings_dbm,
        chainage=chainage,
        unsurveyed=np.isin(position_m, unseen_m) if unseen_m.size else None,
    )


def _gap_note(position_m: Floats, gaps_m: Floats, chainage: Chainage | None) -> str:
    after = np.unique(np.searchsorted(position_m, gaps_m))
    longest = after[np.argmax(position_m[after] - position_m[after - 1])]
    ends_m = position_m[longest - 1 : longest + 1]
    where = " to ".join(chainage.text(m) if chainage else f"{m:.9g}" for m in ends_m)
    return (
        f"Stretches with no reading, which count as unknown: {after.size}. The longest is from "
        f"{where}{'' if chainage else ' m'}."
    )


def _runs_of(series: Series, *, mean: bool) -> Iterator[tuple[int | None, NDArray[np.bool_]]]:
    """Each run's number, if the file gives it one, and its rows."""
    if mean or series.run is None:
        yield None, np.ones(series.position_m.size, dtype=bool)
    else:
        yield from ((run, series.run == run) for run in np.unique(series.run).tolist())


def _spans_m(survey: Survey) -> dict[int | None, tuple[float, float]]:
    """The first and last position of each run that has a number."""
    spans_m: dict[int | None, tuple[float, float]] = {}
    for series in survey.series:
        for run, rows in _runs_of(series, mean=False) if series.run is not None else ():
            ends_m = np.r_[series.position_m[rows], spans_m.get(run, ())]
            spans_m[run] = ends_m.min(), ends_m.max()
    return spans_m


def _merged(
    position_m: Floats, rss_dbm: Floats, notes: list[str], mean: bool
) -> tuple[Floats, Floats]:
    """Readings taken at a stand give their mean power. A return to a place is another run."""
    known = ~np.isnan(rss_dbm)
    position_m, rss_dbm = position_m[known], rss_dbm[known]
    places_m, place = np.unique(position_m, return_inverse=True)
    visit = np.zeros_like(place) if mean else runs.visits(position_m)
    stops, stop_dbm = merge_repeats((visit * places_m.size + place).astype(float), rss_dbm)
    if stops.size < position_m.size:
        notes.append("Readings at one position are merged into their mean power.")
    if places_m.size < stops.size:
        notes.append("Where the survey returns to a position, the weakest visit counts.")
    weakest_dbm = np.full(places_m.size, np.inf)
    np.minimum.at(weakest_dbm, stops.astype(int) % max(places_m.size, 1), stop_dbm)
    return places_m, weakest_dbm


def merge_repeats(position_m: Floats, rss_dbm: Floats) -> tuple[Floats, Floats]:
    """Rising positions, and the mean power heard at each; not heard, if most readings say so."""
    known = ~np.isnan(rss_dbm)
    places_m, place = np.unique(position_m[known], return_inverse=True)
    peak_dbm = np.full(places_m.size, -np.inf)
    np.maximum.at(peak_dbm, place, rss_dbm[known])
    heard = np.bincount(place, np.isfinite(rss_dbm[known]))
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.bincount(place, 10 ** ((rss_dbm[known] - peak_dbm[place]) / 10))
        mean_dbm = peak_dbm + 10 * np.log10(shares / heard)
    return places_m, np.where(2 * heard >= np.bincount(place), mean_dbm, -np.inf)


def resample(position_m: Floats, rss_dbm: Floats, at_m: Floats) -> Floats:
    """Linear in dB between neighbours. NaN outside the readings, and in their gaps."""
    if not position_m.size:
        return np.full(at_m.shape, np.nan)
    after = np.minimum(np.searchsorted(position_m, at_m), position_m.size - 1)
    before = np.maximum(after - 1, 0)
    span_m = position_m[after] - position_m[before]
    usual_m = np.r_[0, runs.usual_steps_m(position_m)][after]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (at_m - position_m[before]) / span_m
        between = rss_dbm[before] + share * (rss_dbm[after] - rss_dbm[before])
    nearest = np.where(share < 0.5, before, after)
    edge = np.isinf(rss_dbm[before]) | np.isinf(rss_dbm[after])
    inside = (share >= 0) & (share <= 1) & (span_m <= runs.GAP_STEPS_MAX * usual_m)
    between = np.where(inside, np.where(edge, rss_dbm[nearest], between), np.nan)
    return np.where(np.abs(position_m[nearest] - at_m) < 1e-6, rss_dbm[nearest], between)


def save_signal(signal: Signal, path: FileName) -> None:
    """Write a signal as CSV, to a thousandth of a dB. `load_signal` and spreadsheets read it."""
    header = ["position (m)", *(name + _RSS for name in signal.names)]
    table: list[list[object]] = [np.round(signal.position_m, 6).tolist()]
    for row in np.round(signal.rss_dbm, 3).tolist():
        table.append(["not heard" if value == -math.inf else value for value in row])
    if signal.doubtful is not None:
        marks = np.broadcast_to(signal.doubtful, signal.rss_dbm.shape)
        for name, doubtful in zip(signal.names, marks, strict=True):
            if doubtful.any():
                header.append(name + _DOUBTFUL)
                table.append(doubtful.astype(int).tolist())
    for name in signal.names:
        if name in signal.methods:
            header.append(f"{name} (method)")
            table.append(signal.methods[name].tolist())
        if name in signal.ceilings_dbm:
            header.append(name + _CEILING)
            limits_dbm = np.ceil(signal.ceilings_dbm[name] * 1000) / 1000
            table.append(np.where(np.isfinite(limits_dbm), limits_dbm, np.nan).tolist())
    comments = [f"{FORMAT} version {VERSION}", *(f"note: {note}" for note in signal.notes)]
    if chainage := signal.chainage:
        comments.insert(1, f"{_ORIGIN} {chainage.origin_m:.6f} m and {chainage.direction}")
    write_sheet(path, header, zip(*table, strict=True), comments=comments)


def _from_saved(sheet: Sheet, version: int) -> Survey:
    if version != VERSION:
        raise PlanError(
            f"{sheet.source}: version {version} of the format, but this program reads "
            f"{VERSION}. Upgrade railoverlay, or make the prediction again."
        )
    named = {column.name: column for column in sheet.columns}
    signals = [column for column in sheet.columns if column.name.endswith(_RSS)]
    position = sheet.column("position (m)")
    position_m = read_positions_m(sheet, position, 1.0)
    if np.isnan(position_m).any():
        raise sheet.bad_cell(position, int(np.isnan(position_m).argmax()), "is empty. Fill it in.")
    if not signals:
        raise PlanError(f"{sheet.source}: no column ends in '(dBm)'. Make the prediction again.")
    series = []
    for column in signals:
        name = column.name.removesuffix(_RSS)
        marks = named.get(name + _DOUBTFUL)
        rss_dbm = sheet.numbers(column, words=columns.NOT_HEARD)
        doubtful = sheet.numbers(marks) > 0 if marks else np.zeros(rss_dbm.size, dtype=bool)
        limits = named.get(name + _CEILING)
        ceiling_dbm = np.nan_to_num(sheet.numbers(limits), nan=np.inf) if limits else None
        series.append(Series(name, position_m, rss_dbm, None, doubtful, ceiling_dbm))
    found = (re.fullmatch(r'"?# note: (.*?)"?', title.rstrip(",;\t")) for title in sheet.titles)
    notes = tuple(match[1].replace('""', '"') for match in found if match)
    origin = rf"^\W*{_ORIGIN} (-?\d{{1,9}}\.\d+) m and (rising|falling)"
    chainage = None
    if stated := re.search(origin, "\n".join(sheet.titles), re.M):
        chainage = Chainage(float(stated[1]), "rising" if stated[2] == "rising" else "falling")
    return Survey(sheet.source, tuple(series), notes=notes + sheet.notes, chainage=chainage)


class _Versioned(msgspec.Struct):
    version: int = TUNNEL_JSON_VERSION


class _Tunnel(msgspec.Struct):
    distance_m: list[float]
    rss_dbm: list[float | None]
    doubtful: list[bool] | None = None
    notes: tuple[str, ...] = ()


def _from_json(source: str, text: str) -> Survey:
    fix = "Give CSV, such as `overlay-plan predict` writes, or the JSON of `overlay-plan tunnel`."
    try:
        if (version := msgspec.json.decode(text, type=_Versioned).version) != TUNNEL_JSON_VERSION:
            raise PlanError(
                f"{source}: version {version} of the format, but this program reads "
                f"{TUNNEL_JSON_VERSION}. Upgrade railoverlay."
            )
        tunnel = msgspec.json.decode(text, type=_Tunnel)
    except (msgspec.DecodeError, RecursionError) as error:
        raise PlanError(f"{source}: {error}. {fix}") from None
    sizes = {len(tunnel.distance_m), len(tunnel.rss_dbm), len(tunnel.doubtful or tunnel.rss_dbm)}
    if len(sizes) > 1 or not tunnel.distance_m:
        raise PlanError(f"{source}: its lists are empty, or differ in length. {fix}")
    doubtful = np.array(tunnel.doubtful or [False] * len(tunnel.rss_dbm))
    rss_dbm = np.array(tunnel.rss_dbm, dtype=float)
    series = Series("signal", np.array(tunnel.distance_m), rss_dbm, None, doubtful)
    return Survey(source, (series,), is_distance=True, notes=tunnel.notes)


def _from_sheet(sheet: Sheet, layout: Layout, line: Line | None) -> Survey:
    notes = list(sheet.notes)
    signals = columns.find_signals(sheet, layout)
    label = None
    if len(signals) == 1 or layout.access_point_column:
        given = [sheet.column(layout.position_column)] if layout.position_column else []
        label = columns.find_access_point(sheet, layout, signals + given)
    elif (label := columns.find_access_point(sheet, layout, signals)) and any(
        columns.names_access_point(column) for column in signals
    ):
        label = None  # such as the serving access point, beside a column for each
    if label and len(signals) > 1:
        raise PlanError(
            f"{sheet.source}: column {label.label} names the access point, but its signal may be "
            f"in {signals[0].label} or {signals[1].label}. Name one with --rss-column."
        )
    used = [*signals, label] if label else [*signals]
    pair = columns.find_coordinates(sheet, layout, used, has_track=bool(line and line.track))
    if mixed := networks.mixture(sheet, layout, label):
        if pair and not any(site.name for site in layout.sites):
            raise PlanError(f"{sheet.source}: {mixed[0].lower()}{mixed[1:]}")
        notes += [] if pair else [mixed]
    if pair and len(signals) > 1 and not any(map(columns.names_access_point, signals)):
        raise PlanError(
            f"{sheet.source}: the signal may be in column {signals[0].label} or "
            f"{signals[1].label}. Name one with --rss-column."
        )
    if pair:
        where = placing.by_coordinates(sheet, pair, label, layout, line, notes)
    else:
        where = placing.by_column(
            sheet, columns.find_position(sheet, layout, used), layout, line, notes
        )
    if twice := [column for column in where.columns if column in used]:
        raise PlanError(f"{sheet.source}: column {twice[0].label} is named twice. Name another.")
    position_m, across_m, placed = where.position_m, where.across_m, where.placed
    readings = [read_rss_dbm(sheet, column, layout, notes) for column in signals]
    leave_out(sheet, where.blank & ~np.isnan(readings).all(axis=0), "for lack of a position", notes)
    if not (placed & ~np.isnan(readings)).any():
        why = (
            "".join(f"{note} " for note in notes if note.startswith("Rows left out"))
            if pair
            else ""
        )
        fix = f"{why}Survey by chainage where there is no fix." if why else "Fill them in."
        raise PlanError(f"{sheet.source}: no row has both a position and a signal. {fix}")
    used += where.columns
    apart, run = runs.find_runs(sheet, used, label, one_signal=len(signals) == 1)
    if apart:
        notes.append(
            f"The rows are of {run.max() + 1} runs, by column "
            f"{' and '.join(column.label for column in apart)}. Coverage is that of the weakest, "
            "but a fit or a comparison takes them all together."
        )
    used += apart
    columns.note_unused(sheet, used, notes, one_series=len(signals) == 1 and not label)

    label = networks.renamed(sheet, label, layout.renames)
    if label is None:
        notes += ["--rename is not used: no column names access points."] * bool(layout.renames)
        names = columns.access_point_names(signals)
        owner = None
    else:
        names, owner = _owners(sheet, label, placed & ~np.isnan(readings[0]))
    sites = placing.match_sites(sheet.source, names, layout.sites, notes)
    each = []
    for index, name in enumerate(names):
        rss_dbm, rows = (
            (readings[index], placed) if owner is None else (readings[0], owner == index)
        )
        if where.degrees is not None:
            if name not in sites:
                continue
            position_m = placing.from_site(sheet, where.degrees, rows, sites[name], notes)
            rows = ~np.isnan(position_m)
        own_m = None if across_m is None else across_m[rows]
        own_run = run[rows] if apart else None
        each.append(Series(name, position_m[rows], rss_dbm[rows], own_m, run=own_run))
    return Survey(
        sheet.source,
        tuple(each),
        where.step_m,
        where.is_distance,
        label is not None,
        tuple(dict.fromkeys(notes)),
        where.chainage,
        by_fixes=pair is not None,
        from_sites=where.degrees is not None,
    )


def _owners(
    sheet: Sheet, label: Column, rows: NDArray[np.bool_]
) -> tuple[list[str], NDArray[np.int64]]:
    """The access points in order of appearance, and for each row the index of its own."""
    names: dict[str, tuple[int, str]] = {}
    owner = np.full(rows.size, -1, dtype=np.int64)
    for row in np.flatnonzero(rows).tolist():
        if not (name := " ".join(plain_text(label.cells[row]).split())):
            raise sheet.bad_cell(label, row, "names no access point. Fill in every row.")
        owner[row] = names.setdefault(tidy(name), (len(names), name))[0]
        if len(names) > ACCESS_POINTS_MAX:
            raise PlanError(
                f"{sheet.source}: with {quote(name)}, column {label.label} names more than the "
                f"limit of {ACCESS_POINTS_MAX:,} access points. Give a part of the survey."
            )
    return [name for _, name in names.values()], owner
