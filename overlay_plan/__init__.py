"""Plans a line's radio: signal, handoffs and coverage. Only the names here are public."""

from importlib import import_module
from typing import TYPE_CHECKING

from overlay_common.extras import note_extra

if TYPE_CHECKING:
    from overlay_plan.coverage.radio import Radio
    from overlay_plan.coverage.study import study_coverage
    from overlay_plan.coverage.variation import Variation
    from overlay_plan.errors import PlanError
    from overlay_plan.handoff.maps import map_handoffs
    from overlay_plan.handoff.placement import suggest
    from overlay_plan.handoff.policy import Channels, PolicyParameters, policy_table
    from overlay_plan.line.cloud import cut_cloud, load_cloud
    from overlay_plan.line.file import load_line
    from overlay_plan.line.model import AccessPoint, Antenna, Line, Material, Receiver, Section
    from overlay_plan.propagation.prediction import predict
    from overlay_plan.propagation.signals import Signal
    from overlay_plan.repeaters.scenario import RandomLine
    from overlay_plan.repeaters.study import study_repeaters
    from overlay_plan.survey.columns import Layout, Site
    from overlay_plan.survey.comparison import compare_signals
    from overlay_plan.survey.fitting import fit_survey
    from overlay_plan.survey.readings import load_signal, load_survey, save_signal
    from overlay_plan.timetable.gtfs import load_gtfs
    from overlay_plan.timetable.model import Timetable
    from overlay_plan.timetable.plain import load_timetable

# A name is imported when it is first used: scipy is slow to load, and may not be installed.
_MODULES = {
    "coverage.radio": ("Radio",),
    "coverage.study": ("study_coverage",),
    "coverage.variation": ("Variation",),
    "errors": ("PlanError",),
    "handoff.maps": ("map_handoffs",),
    "handoff.placement": ("suggest",),
    "handoff.policy": ("Channels", "PolicyParameters", "policy_table"),
    "line.cloud": ("cut_cloud", "load_cloud"),
    "line.file": ("load_line",),
    "line.model": ("AccessPoint", "Antenna", "Line", "Material", "Receiver", "Section"),
    "propagation.prediction": ("predict",),
    "propagation.signals": ("Signal",),
    "repeaters.scenario": ("RandomLine",),
    "repeaters.study": ("study_repeaters",),
    "survey.columns": ("Layout", "Site"),
    "survey.comparison": ("compare_signals",),
    "survey.fitting": ("fit_survey",),
    "survey.readings": ("load_signal", "load_survey", "save_signal"),
    "timetable.gtfs": ("load_gtfs",),
    "timetable.model": ("Timetable",),
    "timetable.plain": ("load_timetable",),
}

__all__ = [
    "AccessPoint",
    "Antenna",
    "Channels",
    "Layout",
    "Line",
    "Material",
    "PlanError",
    "PolicyParameters",
    "Radio",
    "RandomLine",
    "Receiver",
    "Section",
    "Signal",
    "Site",
    "Timetable",
    "Variation",
    "compare_signals",
    "cut_cloud",
    "fit_survey",
    "load_cloud",
    "load_gtfs",
    "load_line",
    "load_signal",
    "load_survey",
    "load_timetable",
    "map_handoffs",
    "policy_table",
    "predict",
    "save_signal",
    "study_coverage",
    "study_repeaters",
    "suggest",
]

if not TYPE_CHECKING:  # or a misspelt name would pass a type checker

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                try:
                    return getattr(import_module(f"{__name__}.{module}"), name)
                except ModuleNotFoundError as error:
                    note_extra(error, "plan")
                    raise
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
