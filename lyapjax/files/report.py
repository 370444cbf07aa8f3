"""The HTML report of a result, which is one page that needs no network."""

import base64
import html
import json
from importlib import resources
from string import Template

from lyapjax import __version__
from lyapjax.dynamics.names import Record
from lyapjax.files import analysis_words, events, summary
from lyapjax.files.ownership import analysis_files
from lyapjax.plots.scene import interactive_scene
from lyapjax.plots.transfers import view_of
from lyapjax.transfers.result import Transfer


def html_table(title: str, rows: summary.Rows, has_header: bool, lead: str = "") -> str:
    """Return a section with a table after the HTML `lead`, or nothing if that has no rows."""
    if len(rows) == has_header:
        return ""
    lines = []
    for index, row in enumerate(rows):
        tags = ["th" if (index == 0 if has_header else k == 0) else "td" for k in range(len(row))]
        cells = (f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<section><h2>{title}</h2>{lead}<table>{''.join(lines)}</table></section>"


def _images(pictures: dict[str, bytes]) -> str:
    encoded = {name: base64.b64encode(data).decode() for name, data in pictures.items()}
    return "".join(f'<img alt="{k}" src="data:image/png;base64,{x}">' for k, x in encoded.items())


def _analyses(record: Record, files: dict[str, bytes]) -> str:
    """Return a row for each analysis: its question, its answer, its figures and its picture."""
    rows = []
    for name, (title, question, answer, figures) in analysis_words.sections(record).items():
        lead = f"<p>{html.escape(question)}</p><p><b>{html.escape(answer)}</b></p>"
        picture = analysis_files(name)[1]
        parts = html_table(title, figures, False, lead) + _images({picture: files[picture]})
        rows.append(f'<div class="row analysis">{parts}</div>')
    return "".join(rows)


def _scripts(scene: Record) -> str:
    # The script is read as a file: importing plotly's figure classes would take a second.
    plotly = resources.files("plotly").joinpath("package_data/plotly.min.js").read_text("utf-8")
    data = json.dumps(scene).replace("<", "\\u003c")
    return f'<script>{plotly}</script>\n<script>Plotly.newPlot("view", {data});</script>'


def html_page(
    title: str,
    overview: str,
    pictures: dict[str, bytes],
    tables: list[str],
    mission: Record | None,
    footer: str,
    scene: Record | None = None,
    analyses: str = "",
) -> str:
    """Return a report. Beside the `overview` goes the plotly `scene`, or else the pictures."""
    images = _images(pictures)
    given = json.dumps(mission, indent=1, ensure_ascii=False)
    page = Template(resources.files("lyapjax.files").joinpath("report.html").read_text("utf-8"))
    return page.substitute(
        title=html.escape(title),
        overview=overview + (images if scene is None else '<div id="view"></div>'),
        analyses=analyses,
        tables="".join(tables),
        images="" if scene is None else images,
        mission="It was made in Python." if mission is None else html.escape(given),
        footer=html.escape(f"lyapjax {__version__}. {footer}"),
        scripts="" if scene is None else _scripts(scene),
    )


def report_page(
    transfer: Transfer,
    record: Record,
    title: str,
    pictures: dict[str, bytes],
    files: dict[str, bytes],
) -> str:
    """Return a transfer's report, with its pictures, those among `files`, and plotly embedded."""
    tables = [
        html_table("Timeline", events.timeline(record), True),
        html_table("Δv budget", events.legs(record), True),
        html_table("Impulses" if "impulses" in record else "Burns", events.burns(record), True),
        html_table("Eclipses", events.eclipses(record), True),
        html_table("Optimality checks", summary.checks(record), False),
        html_table("Stages", summary.stages(record), True),
        html_table("Other local optima", summary.alternatives(record), True),
    ]
    if transfer.front is not None:
        tables.insert(0, html_table("Front", summary.front(transfer.front.table(), record), True))
    overview = html_table(
        "Summary", summary.overview(record, [*transfer._named_ends.values()]), False
    )
    footer, scene = f"The 3-D view is in the {view_of(transfer)}.", interactive_scene(transfer)
    return html_page(
        title,
        overview,
        pictures,
        tables,
        record["mission"],
        footer,
        scene,
        _analyses(record, files),
    )


def orbit_page(
    name: str, record: Record, title: str, pictures: dict[str, bytes], files: dict[str, bytes]
) -> str:
    """Return the report of an orbit on a date, whose periodic orbit has this `name`."""
    overview = html_table("Summary", summary.orbit_overview(record, name), False)
    tables, first = (
        [html_table("Eclipses", events.eclipses(record), True)],
        dict([*pictures.items()][:1]),
    )
    analyses = _analyses(record, files)
    return html_page(title, overview, first, tables, record["mission"], "", None, analyses)
