"""Turns findings and parts into one HTML file that holds all it needs."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fieldmesh.contract.parts import Part
from fieldmesh.project.outputs import replacing
from fieldmesh.report.findings import Finding

if TYPE_CHECKING:
    import jinja2


@dataclass
class Page:
    title: str
    subtitle: str = ""
    findings: Sequence[Finding] = ()
    tiles: dict[str, str] = field(default_factory=dict)  # headline figures by caption
    explorer: dict[str, Any] | None = None  # the data of the map and the series: see assets/explorer.js
    parts: Sequence[Part] = ()
    live: dict[str, bool] | None = None  # for a page that is served: its spans, and whether each is shown

    def html(self) -> str:
        from plotly.offline import get_plotlyjs

        return _template().render(page=self, asset=_asset, plotly=get_plotlyjs)

    def write(self, path: Path) -> None:
        html = self.html()
        with replacing(path) as draft:
            # A folder's name may hold bytes that are no text.
            draft.write_text(html, "utf-8", "replace")


@cache
def _template() -> "jinja2.Template":
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"figure": _figure_json, "json": _json, "base64": base64_text}
    return environment.from_string(_asset("page.html"))


def base64_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath("assets", name).read_text("utf-8")


def _json(value: Any) -> str:
    """JSON that can stand in a script element: with no "<", no text can end the element."""
    from plotly.io.json import to_json_plotly

    text: str = to_json_plotly(value)
    return text.replace("<", "\\u003c")


def _figure_json(figure: Any) -> str:
    """Takes a plotly figure or its dictionary. The page's own look takes the place of its template."""
    plain = figure if isinstance(figure, dict) else figure.to_dict()
    layout = {
        key: value for key, value in plain.get("layout", {}).items() if key not in ("template", "width")
    }
    return _json({"data": plain["data"], "layout": layout})
