"""Self-contained HTML reports: one file, with no script and nothing to fetch.

Every function escapes the plain strings that it is given. Only `Markup`, which they return, passes as is.
"""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib import rc_context
from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NOT_XML = bytes(set(range(32)) - set(b"\t\n\r"))
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #d0d7de; text-align: left; vertical-align: top; }
figure { margin: 1rem 0; }
figcaption { color: #57606a; }
img { max-width: 100%; }
summary { cursor: pointer; }
"""


class Markup(str):
    """HTML that is already safe."""

    __slots__ = ()


def _safe(text: str) -> str:
    return text if isinstance(text, Markup) else escape(text)


def _element(tag: str, *content: str) -> Markup:
    return Markup(f"<{tag}>{''.join(map(_safe, content))}</{tag}>")


def heading(text: str, level: int = 2) -> Markup:
    return _element(f"h{level}", text)


def paragraph(text: str) -> Markup:
    return _element("p", text)


def bullets(items: Iterable[str]) -> Markup:
    return _element("ul", *(_element("li", item) for item in items))


def details(summary: str, *content: str) -> Markup:
    """A section that starts folded."""
    return _element("details", _element("summary", summary), *content)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    head = _element("thead", _element("tr", *(_element("th", cell) for cell in header)))
    body = _element("tbody", *(_element("tr", *(_element("td", cell) for cell in row)) for row in rows))
    return Markup(f'<div class="scroll">{_element("table", head, body)}</div>')


def figure(drawing: Figure, caption: str) -> Markup:
    """An SVG inside an image element, where ids cannot clash between figures and nothing can run."""
    buffer = io.BytesIO()
    # Text stays text, which is smaller and lets the browser draw scripts that Matplotlib's font lacks.
    with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        drawing.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    svg = buffer.getvalue().replace(b"'DejaVu Sans'", b"'DejaVu Sans', sans-serif")
    svg = svg.translate(None, _NOT_XML)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    image = Markup(f'<img src="{source}" alt="{escape(caption)}">')
    return _element("figure", image, _element("figcaption", caption))


def page(title: str, *content: str) -> str:
    """The whole document, to be saved as UTF-8."""
    body = "\n".join(map(_safe, (heading(title, 1), *content)))
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{_element('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>\n{body}\n</body>\n</html>\n"
    )
