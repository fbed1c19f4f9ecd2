"""What the figures share: new axes, titles, legends and colour bars."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter

# A title is broken into lines of about this many characters for each inch of its axes.
_CHARACTERS_PER_INCH = 11


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.0)) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def typeset_ticks(*each: Any) -> None:
    """Powers of ten as ×10⁻⁵, not as 1e-5."""
    for axis in each:
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useMathText(True)
            formatter.set_powerlimits((-3, 5))


def colorbar(artist: Any, ax: Axes, name: str, **options: Any) -> None:
    bar = ax.figure.colorbar(artist, ax=ax, label=name, **options)
    typeset_ticks(bar.ax.xaxis if bar.orientation == "horizontal" else bar.ax.yaxis)
    if bar.orientation == "vertical":
        bar.ax.yaxis.set_offset_position("left")


def set_title(ax: Axes, settings: Sequence[str]) -> None:
    """The settings, on as many lines as the axes' width asks for."""
    inches = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    lines: list[str] = []
    for text in settings:
        if lines and len(lines[-1]) + len(text) < _CHARACTERS_PER_INCH * inches:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    ax.set_title(",\n".join(lines), fontsize="medium")


def note(ax: Axes, text: str) -> None:
    """A remark inside the axes, near their top."""
    ax.text(0.5, 0.9, text, transform=ax.transAxes, ha="center", va="top", color="0.35")
