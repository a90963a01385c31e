"""The status page. It holds no data of its own: its script calls the API, with a key if there are keys."""

from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files

from fastapi import APIRouter
from fastapi.responses import HTMLResponse

from thinkwatt.api.keys import ANYONE
from thinkwatt.api.route import Route, described

router = APIRouter(route_class=Route, tags=["site"])

_SCRIPTS = ("common.js", "totals.js", "cards.js", "chart.js", "quote.js", "status.js")
_INLINED = {"style": ("page.css",), "script": _SCRIPTS}


@router.get("/", response_class=HTMLResponse, **described(ANYONE))
async def page() -> HTMLResponse:
    """A status page for people."""
    html, policy = _assembled()
    headers = {"Content-Security-Policy": policy, "Cache-Control": "no-cache"}
    return HTMLResponse(html, headers=headers)


@cache
def _assembled() -> tuple[str, str]:
    """One document, and a policy that lets only its own style and script run."""
    folder = files("thinkwatt.api") / "page"
    html = (folder / "index.html").read_text("utf-8")
    policy = "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
    for tag, names in _INLINED.items():
        text = "".join((folder / name).read_text("utf-8") for name in names)
        html = html.replace(f"<{tag}></{tag}>", f"<{tag}>{text}</{tag}>")
        policy += f"; {tag}-src 'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
    return html, f"{policy}; frame-ancestors 'self'"
