"""Reads a line from its TOML file."""

import json
import os
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np
from msgspec.structs import asdict

from overlay_common.table.cells import METRES_PER_UNIT, parse_quantity
from overlay_common.text import FileName, read_text
from overlay_common.toml import Table, advice, parse, show
from overlay_plan.errors import PlanError
from overlay_plan.line import keys, polygons
from overlay_plan.line.chainage import Chainage
from overlay_plan.line.model import (
    CONCRETE,
    AccessPoint,
    Antenna,
    Calibration,
    ExtraLoss,
    Line,
    Material,
    Receiver,
    Section,
    SurveyedSite,
    TrackFile,
    Zone,
)
from overlay_plan.line.msi import load_msi

EXAMPLE = Path(__file__).with_name("example-line.toml")
LINE_BYTES_MAX = 2_000_000
CLEARANCE_M = 0.02
SIZE_KEYS = {
    "rectangle": ("width_m", "height_m"),
    "arch": ("width_m", "height_m", "wall_height_m"),
    "outline": ("outline",),
    "open": (),
}
_ANTENNAS = {"isotropic": Antenna("isotropic"), "dipole": Antenna("dipole")}


def load_line(path: FileName) -> Line:
    """Read a line's TOML file. Raises PlanError, with the file, the place and a fix."""
    source = os.fspath(path)
    text = read_text(path, bytes_max=LINE_BYTES_MAX, error=PlanError, lenient=True)
    try:
        return _line(parse(text, _refuse), source)
    except PlanError as error:
        raise PlanError(f"{source}: {error}") from None


def size_keys(section: Section) -> dict[str, object]:
    """A section as a file gives it, but for its materials."""
    names = ("length_m", "shape", *SIZE_KEYS[section.shape], "radius_m")
    return {name: value for name in names if (value := getattr(section, name)) is not None}


def sections_toml(sections: Sequence[Section]) -> str:
    """[[section]] tables, to paste into a line's file."""
    tables = []
    for section in sections:
        rows = (f"{key} = {json.dumps(value)}\n" for key, value in size_keys(section).items())
        tables.append(f"[[section]]\n{''.join(rows)}")
    return "\n".join(tables)


def _refuse(problem: str) -> NoReturn:
    raise PlanError(problem) from None


def _read[T](values: keys.Table, kind: type[T], place: str) -> T:
    return Table(values, place, _refuse).read(kind)


def _line(document: keys.Table, source: str) -> Line:
    # First, since a later version may have keys that this one does not know.
    if type(version := document.get("version")) is int and version != keys.VERSION:
        raise PlanError(
            f"version is {show(version)}, but this overlay-plan reads version = {keys.VERSION}. "
            "Correct it, or upgrade railoverlay."
        )
    top = _read(document, keys.LineKeys, "")
    if top.threshold_dbm < top.sensitivity_dbm:
        raise PlanError(
            f"threshold_dbm is {top.threshold_dbm:g}, below sensitivity_dbm, so a train would "
            f"lose its link before a handoff. Raise it to at least {top.sensitivity_dbm:g}."
        )
    materials = {"concrete": CONCRETE} | {name: _material(name, top) for name in top.material}
    antennas = _ANTENNAS | {name: _beam(name, top, Path(source).parent) for name in top.antenna}
    placed = list(_sections(top, materials, Path(source).parent))
    line = Line(
        source,
        tuple(section for _, section in placed),
        access_points=(),
        receivers=tuple(_receivers(top, antennas, placed)),
        frequency_mhz=top.frequency_mhz,
        polarisation=top.polarisation,
        threshold_dbm=top.threshold_dbm,
        sensitivity_dbm=top.sensitivity_dbm,
        calibration=None if top.calibration is None else _calibration(top.calibration),
        blocking_loss_db=top.blocking_loss_db,
    )
    if line.length_m > keys.LENGTH_MAX_M or len(placed) > keys.SECTIONS_MAX:
        raise PlanError(
            f"the line has {len(placed)} sections and {line.length_m:,.0f} m, but the limits are "
            f"{keys.SECTIONS_MAX} and {keys.LENGTH_MAX_M:,} m. Plan it in parts."
        )
    line = replace(
        line,
        name=top.name,
        chainage=_chainage(top),
        track=None if top.track is None else _track(top.track, Path(source).parent),
        stations=_zones(top.station, "station", line.length_m),
        forbidden=_zones(top.forbidden, "forbidden", line.length_m),
    )
    return replace(line, access_points=tuple(_access_points(top, antennas, placed, line.ends_m)))


def _chainage(top: keys.LineKeys) -> Chainage | None:
    forms = 'in quotes and with its unit: chainage_origin = "12+400", "12.4 km" or "12400 m"'
    if (given := top.chainage_origin) is None:
        if top.chainage_direction:
            raise PlanError(f"chainage_direction needs the chainage at the line's start, {forms}.")
        return None
    found = parse_quantity(given) if isinstance(given, str) else None
    # "12.400 km" has decimals, but "12.400 m" may have grouped thousands.
    if not found or found.unit not in METRES_PER_UNIT or (found.ambiguous and found.unit != "km"):
        raise PlanError(f"chainage_origin is {show(given)}. Write it {forms}.")
    origin_m = round(found.value * METRES_PER_UNIT[found.unit], 6)
    if abs(origin_m) > keys.CHAINAGE_MAX_M:
        raise PlanError(
            f"chainage_origin is {show(given)}, but the limit is "
            f"{keys.CHAINAGE_MAX_M // 1000:,} km. Correct it."
        )
    return Chainage(origin_m, top.chainage_direction or "rising")


def _track(table: keys.Table, folder: Path) -> TrackFile:
    given = _read(table, keys.TrackKeys, "[track]")
    if not given.file.isprintable():
        raise PlanError(f"[track]: file is {show(given.file)}. Write its name with /, not \\.")
    return TrackFile(str(folder / given.file), given.name, given.start, given.end, given.reverse)


def _zones(tables: list[keys.Table], key: str, length_m: float) -> tuple[Zone, ...]:
    zones = []
    for number, table in enumerate(tables, 1):
        place = f"[[{key}]] number {number}"
        given = _read(table, keys.ZoneKeys, place)
        if not given.start_m < given.end_m <= length_m + 1e-6:
            raise PlanError(
                f"{place}: it runs from {given.start_m:g} to {given.end_m:g} m. Give a start_m "
                f"below its end_m, both in metres from the line's start and at most {length_m:g}."
            )
        zones.append(Zone(given.name, given.start_m, given.end_m))
    return tuple(sorted(zones, key=lambda zone: zone.start_m))


def _check_spans(spans: keys.Spans, place: str) -> None:
    if not all(start_m <= end_m for start_m, end_m in spans):
        raise PlanError(f"{place}: a stretch ends before it starts. Swap its ends.")


def _calibration(table: keys.Table) -> Calibration:
    given = asdict(_read(table, keys.CalibrationKeys, "[calibration]"))
    losses: dict[str, ExtraLoss] = {}
    for number, each in enumerate(given.pop("loss"), 1):
        place = f"[[calibration.loss]] number {number}"
        loss = _read(each, keys.ExtraLossKeys, place)
        if loss.kind in losses:
            raise PlanError(f"{place}: {loss.kind} has a loss already. Remove one of the two.")
        losses[loss.kind] = ExtraLoss(**asdict(loss))
    _check_spans(given["holes_m"], "holes_m in [calibration]")
    sites = []
    for number, each in enumerate(given.pop("site"), 1):
        place = f"[[calibration.site]] number {number}"
        site = _read(each, keys.SurveyedSiteKeys, place)
        _check_spans(site.weak_m, f"weak_m in {place}")
        sites.append(SurveyedSite(**asdict(site)))
    return Calibration(**given, losses=tuple(losses.values()), sites=tuple(sites))


def _material(name: str, top: keys.LineKeys) -> Material:
    given = _read(top.material[name], keys.MaterialKeys, f"[material.{name}]")
    return Material(given.permittivity, given.conductivity_s_per_m)


def _measured(table: keys.Table, top: keys.LineKeys, folder: Path, place: str) -> Antenna:
    given = _read(table, keys.PatternKeys, f"{place} (a pattern)")
    if not given.pattern.isprintable():
        raise PlanError(f"{place}: pattern is {show(given.pattern)}. Write it with /, not \\.")
    try:
        gain_dbi, pattern = load_msi(folder / given.pattern, top.frequency_mhz, top.polarisation)
    except PlanError as error:
        raise PlanError(f"{place}: {error}") from None
    mounted = replace(pattern, azimuth_deg=given.azimuth_deg, tilt_deg=given.tilt_deg)
    return Antenna("beam", gain_dbi, measured=mounted)


def _beam(name: str, top: keys.LineKeys, folder: Path) -> Antenna:
    if "pattern" in top.antenna[name]:
        return _measured(top.antenna[name], top, folder, f"[antenna.{name}]")
    given = _read(top.antenna[name], keys.AntennaKeys, f"[antenna.{name}]")
    return Antenna("beam", given.gain_dbi, "both", given.beamwidth_deg, given.front_to_back_db)


def _named[T](known: Mapping[str, T], name: str, kind: str, place: str) -> T:
    if name not in known:
        raise PlanError(
            f"{place}: there is no {kind} {show(name)}. {advice(name, known)} "
            f"Or define it under [{kind}.{name}]."
        )
    return known[name]


def _sections(
    top: keys.LineKeys, materials: Mapping[str, Material], folder: Path
) -> Iterator[tuple[str, Section]]:
    """Each with its place in the file."""
    for number, table in enumerate(top.section, 1):
        place = f"[[section]] number {number}"
        given: keys.CloudKeys | keys.SectionKeys
        if "cloud" in table:
            given = _read(table, keys.CloudKeys, f"{place} (a cloud)")
        else:
            given = _read(table, keys.SectionKeys, place)
        walls = _named(materials, given.walls, "material", place)
        floor = _named(materials, given.floor, "material", place)
        if isinstance(given, keys.CloudKeys):
            sections = _cloud(given, folder, place)
        else:
            sections = (_section(given, place),)
        for section in sections:
            yield place, replace(section, walls=walls, floor=floor)


def _cloud(given: keys.CloudKeys, folder: Path, place: str) -> tuple[Section, ...]:
    # Imported late: scipy's spatial code is slow to load, and most lines have no cloud.
    from overlay_plan.line.cloud import cut_cloud, load_cloud

    if not given.cloud.isprintable():
        raise PlanError(f"{place}: cloud is {show(given.cloud)}. Write its name with /, not \\.")

    try:
        points = load_cloud(folder / given.cloud, up=given.up, unit=given.unit)
        return cut_cloud(points, source=given.cloud, reverse=given.reverse).sections
    except PlanError as error:
        raise PlanError(f"{place}: {error}") from None


def _section(given: keys.SectionKeys, place: str) -> Section:
    for key in (*SIZE_KEYS["arch"], "outline"):
        is_given, belongs = getattr(given, key) is not None, key in SIZE_KEYS[given.shape]
        if is_given and not belongs:
            raise PlanError(f'{place}: shape "{given.shape}" has no {key}. Remove it.')
        if belongs and not is_given:
            raise PlanError(f'{place}: {key} is missing. Add it: shape "{given.shape}" needs it.')
    section = Section(
        given.length_m,
        given.shape,
        given.width_m or 0.0,
        given.height_m or 0.0,
        given.wall_height_m or 0.0,
        given.radius_m,
    )
    if given.clearance_m is not None:
        if given.shape != "open":
            raise PlanError(f'{place}: only shape "open" has a clearance_m. Remove it.')
        section = replace(section, clearance_m=given.clearance_m)
    if given.outline:
        section = _with_outline(section, given.outline, place)
    if section.shape == "arch" and section.wall_height_m >= section.height_m:
        raise PlanError(
            f"{place}: wall_height_m is {section.wall_height_m:g}, which leaves no room for an "
            f"arch under height_m, {section.height_m:g}. Lower it: it is where the arch starts."
        )
    least_m = max(keys.RADIUS_MIN_M, 2 * section.width_m)
    if section.radius_m is not None and abs(section.radius_m) < least_m:
        raise PlanError(
            f"{place}: radius_m is {section.radius_m:g}, but must be at least {least_m:g} (to the "
            f"right) or at most -{least_m:g} (to the left). Leave it out for a straight section."
        )
    return section


def _with_outline(section: Section, outline: keys.Outline, place: str) -> Section:
    outline = tuple(dict.fromkeys(outline))  # drawing programs repeat the first corner
    corners = np.array(outline)
    width_m, height_m = np.ptp(corners, axis=0).tolist()
    area_m2 = polygons.area_m2(corners)
    if polygons.crosses_itself(corners):
        raise PlanError(f"{place}: outline crosses itself. List the corners in turn round it.")
    if min(width_m, height_m, abs(area_m2)) < keys.SPAN_MIN_M or width_m > keys.SPAN_MAX_M:
        raise PlanError(
            f"{place}: outline is {width_m:g} by {height_m:g} m and encloses {abs(area_m2):g} m2. "
            f"Make it {keys.SPAN_MIN_M} to {keys.SPAN_MAX_M} m each way, and at least 1 m2."
        )
    if corners[:, 1].min() > 0:
        raise PlanError(f"{place}: outline has no corner at height 0. Measure from the floor.")
    outline = outline if area_m2 > 0 else outline[::-1]
    return replace(section, width_m=width_m, height_m=height_m, outline=outline)


def _antenna(given: keys.MountKeys, antennas: Mapping[str, Antenna], place: str) -> Antenna:
    antenna = _named(antennas, given.antenna, "antenna", place)
    if antenna.pattern != "beam" and given.facing != "both":
        raise PlanError(
            f'{place}: the antenna "{given.antenna}" cannot face one way. '
            "Remove facing, or name an antenna that has an [antenna.NAME] table."
        )
    return replace(antenna, facing=given.facing)


def _check_inside(given: keys.MountKeys, place: str, placed: list[tuple[str, Section]]) -> None:
    point = np.array([given.offset_m, given.height_m])
    for section_place, section in placed:
        corners = section.polygon()
        if given.height_m < CLEARANCE_M or (
            section.shape != "open"
            and not (
                polygons.contains(corners, point)
                and polygons.distance_m(corners, point[None])[0] >= CLEARANCE_M - 1e-9
            )
        ):
            size = f", {section.width_m:g} m wide and {section.height_m:g} m high"
            raise PlanError(
                f"{place}: offset_m {given.offset_m:g} and height_m {given.height_m:g} are not "
                f"inside {section_place} ({section.shape}{size if section.width_m else ''}). "
                f"Move the antenna at least {CLEARANCE_M:g} m clear of the walls, roof and floor."
            )


def _receivers(
    top: keys.LineKeys, antennas: Mapping[str, Antenna], placed: list[tuple[str, Section]]
) -> Iterator[Receiver]:
    for number, table in enumerate(top.receiver, 1):
        place = f"[[receiver]] number {number}"
        given = _read(table, keys.ReceiverKeys, place)
        _check_inside(given, place, placed)
        antenna = _antenna(given, antennas, place)
        yield Receiver(given.offset_m, given.height_m, antenna, given.loss_db)


def _access_points(
    top: keys.LineKeys,
    antennas: Mapping[str, Antenna],
    placed: list[tuple[str, Section]],
    ends_m: list[float],
) -> Iterator[AccessPoint]:
    names = set()
    for number, table in enumerate(top.access_point, 1):
        name = table.get("name")
        place = f"[[access_point]] {show(name) if isinstance(name, str) else f'number {number}'}"
        given = _read(table, keys.AccessPointKeys, place)
        if given.name in names or re.search(r"[\x00-\x1f\x7f-\x9f]", given.name):
            raise PlanError(f"{place}: give each access point a name of its own, in plain text.")
        names.add(given.name)
        # A sum of lengths can fall a rounding error short of the end that the user worked out.
        if given.position_m > ends_m[-1] + 1e-6:
            raise PlanError(
                f"{place}: position_m is {given.position_m:g}, but the sections end at "
                f"{ends_m[-1]:g} m. Move it, or add a section."
            )
        at_m = min(given.position_m, ends_m[-1])
        # On a joint, it lies in both sections.
        touched = placed[bisect_left(ends_m, at_m) : bisect_right(ends_m, at_m) + 1]
        _check_inside(given, place, touched)
        antenna = _antenna(given, antennas, place)
        yield AccessPoint(
            given.name, at_m, given.offset_m, given.height_m, given.eirp_dbm, antenna, given.fixed
        )
