"""The pieces of a report's HTML. It has no script and nothing to fetch, and users' text stays text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

from streamfit.reporting.verdict import Verdict
from streamfit.support.text import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1080px;
  margin: auto; padding: 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { font-size: 1.1rem; margin: 1.2rem 0 .2rem }
.verdict { border-left: 6px solid #777; background: #f3f3f3; padding: .1rem 1rem }
.good { border-color: #1a7f37; background: #edf8ef } .rough { border-color: #b57d00; background: #fff8e1 }
.poor { border-color: #c62828; background: #fdeeee }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 0 2rem }
main { grid-auto-flow: dense } .wide { grid-column: 1 / -1 }
.record { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(300px, 100%), 1fr)); gap: 0 1rem }
.wide > .verdict { margin-top: 1.5rem }
.key span { display: inline-block; margin-right: 1.2rem; padding-left: .4rem; border-left: 1.2em solid }
img, table { width: 100% } table { border-collapse: collapse }
section p { color: #525c69; font-size: .9rem; margin: .2rem 0 }
td, th { text-align: right; padding: .2rem .5rem; border-bottom: 1px solid #e2e5e9 }
th { overflow-wrap: normal }
td { white-space: nowrap } td:first-child, th:first-child { text-align: left; white-space: normal }
"""


def document(
    name: str, subtitle: str, verdict: Verdict, notes: Sequence[str], sections: Iterable[str]
) -> str:
    listed = f"<h2>Notes</h2>{bullets(notes)}" if notes else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escaped(name)}: streamfit report</title><style>{_STYLE}</style></head><body>
<h1>{escaped(name)}</h1>
<p>{escaped(subtitle)}</p>
{verdict_box(verdict)}
{listed}<main>{"".join(sections)}</main></body></html>
"""


def verdict_box(verdict: Verdict) -> str:
    heading = f"<h2>{escaped(verdict.headline)}</h2>"
    return f'<div class="verdict {verdict.grade}">{heading}{bullets(verdict.reasons)}</div>'


def table_section(
    title: str, headings: Sequence[str], rows: Iterable[Sequence[str]], caption: str = ""
) -> str:
    below = f"<p>{escaped(caption)}</p>" if caption else ""
    return f"<section><h2>{escaped(title)}</h2>{table(headings, rows)}{below}</section>"


def chart_section(title: str, caption: str, svg: bytes, style: str = "", key: str = "") -> str:
    image = f'<img alt="Chart: {escaped(title)}" src="data:image/svg+xml;base64,{b64encode(svg).decode()}">'
    return (
        f'<section class="{style}"><h2>{escaped(title)}</h2>{image}{key}<p>{escaped(caption)}</p></section>\n'
    )


def colour_key(entries: Iterable[tuple[str, str]]) -> str:
    """A chart's legend, of names and their colours."""
    spans = (f'<span style="border-color: {colour}">{escaped(name)}</span>' for name, colour in entries)
    return f'<div class="key">{"".join(spans)}</div>'


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["".join(f"<th>{heading}</th>" for heading in headings)]
    lines += ["".join(f"<td>{escaped(cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escaped(item)}</li>" for item in items) + "</ul>"


def escaped(text: str) -> str:
    return escape(printable(text))
