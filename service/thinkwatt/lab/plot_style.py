"""One look for every plot, through Matplotlib's object API: no pyplot, no window, no lasting settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any, Literal

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#56B4E9")
INK = "#222222"
MUTED = "#6B6B6B"
FAINT = "#E8E8E8"

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11.5,
    "axes.titleweight": "bold",
    "figure.facecolor": "white",
    "font.family": "DejaVu Sans",
    "font.size": 10,
    "grid.color": FAINT,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "legend.title_fontsize": 9,
    "lines.linewidth": 1.8,
    # A fixed salt gives an SVG the same element ids on every run.
    "svg.hashsalt": "thinkwatt",
    "text.color": INK,
    # Labels hold users' names, in which a pair of dollar signs is not a formula.
    "text.parse_math": False,
    "text.usetex": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


@contextmanager
def styled_figure(width_in: float = 8.0, height_in: float = 4.5) -> Iterator[Figure]:
    """Draw and `render` inside the block, since Matplotlib reads its settings at both times.

    Math text is off, so a logarithmic axis needs a plain formatter such as `"{x:g}"`.
    """
    with rc_context(_STYLE):
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def render(figure: Figure, kind: Literal["png", "svg"] = "png", dpi: int = 150) -> bytes:
    """The image, with no date in it, so that the same plot gives the same bytes."""
    image = BytesIO()
    figure.savefig(image, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else None)
    return image.getvalue()
