"""The HTML report of a result, which is one page that needs no network."""

import base64
import html
import json
from importlib import resources
from string import Template

from lyapjax.dynamics.names import Record
from lyapjax.files import summary
from lyapjax.plots.scene import interactive_scene
from lyapjax.transfers.result import Transfer

_FRAMES = (
    "Rotating frame of the circular restricted three-body problem",
    "Frame that turns and pulsates with the two bodies of the ephemeris",
)


def _table(title: str, rows: summary.Rows, has_header: bool) -> str:
    if len(rows) == has_header:
        return ""
    lines = []
    for index, row in enumerate(rows):
        tags = ["th" if (index == 0 if has_header else k == 0) else "td" for k in range(len(row))]
        cells = (f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<section><h2>{title}</h2><table>{''.join(lines)}</table></section>"


def report_page(transfer: Transfer, record: Record, title: str, pictures: dict[str, bytes]) -> str:
    """Return the report's HTML, with its pictures and plotly's script embedded."""
    tables = [
        ""
        if transfer.front is None
        else _table("Front", summary.front(transfer.front.table()), True),
        _table("Burns", summary.burns(record), True),
        _table("Eclipses", summary.eclipses(record), True),
        _table("Optimality checks", summary.checks(record), False),
        _table("Stages", summary.stages(record), True),
        _table("Other local optima", summary.alternatives(record), True),
    ]
    encoded = {name: base64.b64encode(data).decode() for name, data in pictures.items()}
    images = (f'<img alt="{name}" src="data:image/png;base64,{encoded[name]}">' for name in encoded)
    mission = (
        "It was made in Python."
        if record["mission"] is None
        else json.dumps(record["mission"], indent=1, ensure_ascii=False)
    )
    # The script is read as a file: importing plotly's figure classes would take a second.
    script = resources.files("plotly").joinpath("package_data/plotly.min.js")
    page = Template(resources.files("lyapjax.files").joinpath("report.html").read_text("utf-8"))
    return page.substitute(
        title=html.escape(title),
        overview=_table("Summary", summary.overview(record, transfer._ends), False),
        tables="".join(tables),
        images="".join(images),
        mission=html.escape(mission),
        frame=_FRAMES["dates" in record],
        version=html.escape(record["version"]),
        plotly=script.read_text("utf-8"),
        scene=json.dumps(interactive_scene(transfer)).replace("<", "\\u003c"),
    )
