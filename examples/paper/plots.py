"""Our values as lines with error bars, and the paper's as open marks."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .tables import EFFICIENCY, Table

COLORS = ["#555555", "#0072B2", "#D55E00", "#009E73"]


def save_figure(tables: list[Table], path: Path) -> None:
    figure = Figure(figsize=(max(6.0, 4.8 * len(tables)), 3.9), layout="constrained")
    for axes, table in zip(figure.subplots(1, len(tables), squeeze=False)[0], tables, strict=True):
        handles = []
        for series, color in zip(table.series, COLORS, strict=False):
            values, errors = zip(*series.ours, strict=True)
            style = {"color": color, "label": series.label, "marker": "."}
            handles.append(axes.errorbar(table.budgets, values, errors, **style))
            if series.printed:
                printed = [float(entry.replace("–", "nan")) for entry in series.printed]
                axes.plot(table.budgets, printed, "o:", color=color, fillstyle="none", lw=0.8)
        if table.series[0].printed:
            handles += axes.plot([], [], "ko:", fillstyle="none", lw=0.8, label="as printed")
        axes.set(title=table.title, xlabel="tuples, m", ylabel=table.quantity, xscale="log")
        if table.quantity == EFFICIENCY:
            axes.set_ylim(0, 104)
        else:
            axes.set_yscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        axes.legend(handles=handles, fontsize="small")
    figure.savefig(path, dpi=110, metadata={"Software": None})
