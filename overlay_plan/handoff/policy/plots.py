"""Pictures of a policy and of its study."""

from typing import TYPE_CHECKING

from overlay_plan.handoff.policy.channels import level_name
from overlay_plan.handoff.policy.parameters import PolicyParameters
from overlay_plan.handoff.policy.process import Actions
from overlay_plan.handoff.policy.study import Study
from overlay_plan.handoff.policy.table import HELD

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = ("#0072b2", "#e69f00", "#cccccc")
_FIGURES = (
    ("reward", "expected total reward", 1),
    ("throughput_kbit_s", "throughput (kbit/s)", 1),
    ("delay_ms", "delay (ms)", 1),
    ("handoffs", "handoffs per access point", 1),
    ("both_share", "time on two paths (%)", 100),
)


def draw_policy(figure: Figure, actions: Actions, parameters: PolicyParameters) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    names = [level_name(level, parameters.levels_db) for level in range(parameters.levels)]
    pairs = [f"{first}  |  {second}" for first in names for second in names]
    panels = figure.subplots(1, 3, sharey=True)
    for axes, held, chosen in zip(panels, HELD, actions, strict=True):
        extent = (0.5, parameters.window_max + 0.5, len(pairs) - 0.5, -0.5)
        axes.imshow(
            chosen, ListedColormap(_COLOURS), vmin=0, vmax=2, aspect="auto", extent=extent
        ).set_interpolation("nearest")
        for level in range(1, parameters.levels):
            axes.axhline(level * parameters.levels - 0.5, color="white")
        axes.grid(False)
        axes.set(title=f"holding {held}", xlabel="window (packets)")
    panels[0].set_yticks(range(len(pairs)), pairs)
    panels[0].set_ylabel("SNR of first  |  second (dB)")
    keys = [Patch(color=colour, label=held) for colour, held in zip(_COLOURS, HELD, strict=True)]
    figure.legend(handles=keys, title="hold next", loc="outside right upper")


def draw_sweeps(figure: Figure, study: Study) -> None:
    grid = figure.subplots(2, len(_FIGURES))
    sweeps = (
        (study.penalty_sweep, "penalty", "penalty K (reward per epoch)"),
        (study.weight_sweep, "weight", "weight of throughput"),
    )
    for row, (sweep, swept, x_label) in zip(grid, sweeps, strict=True):
        for axes, (field, y_label, scale) in zip(row, _FIGURES, strict=True):
            for name, style in zip(study.comparison.policies, ("o-", "s--", "^:"), strict=True):
                values = [scale * getattr(case.policies[name], field) for case in sweep]
                axes.plot([getattr(case, swept) for case in sweep], values, style, label=name, ms=4)
            axes.set(xlabel=x_label, ylabel=y_label)
            axes.ticklabel_format(useOffset=False)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
