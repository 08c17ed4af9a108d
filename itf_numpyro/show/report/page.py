"""The report's HTML: a page that loads nothing and runs nothing."""

import base64
import io
from collections.abc import Sequence

import matplotlib
from matplotlib.figure import Figure

from itf_numpyro.show.words import counted, escape, html_table

MOST_ROWS = 500  # of a table
_OPEN_PANELS = 24
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d232a; background: white;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .3rem }
h2 { margin-top: 3rem; border-bottom: 1px solid #d5d9de; font-size: 1.35rem }
h3 { margin: 2rem 0 0; font-size: 1.1rem }
p { max-width: 48rem; overflow-wrap: anywhere }
a, summary { color: #1f64ad; cursor: pointer }
nav { display: flex; flex-wrap: wrap; gap: .3rem 1.2rem }
figure, .table { overflow-x: auto; margin: 1rem 0; break-inside: avoid }
img { display: block; max-width: 100%; height: auto }
.panels { display: grid; gap: .4rem;
  grid-template-columns: repeat(auto-fill, minmax(min(14rem, 45%), 1fr)) }
.panels figure { margin: 0 }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e6e9ec; vertical-align: top }
td { max-width: 30rem; overflow-wrap: break-word }
td[style$=right] { white-space: nowrap }
.verdict { border-left: 5px solid #2e7d45; background: #eef7f0; padding: .1rem 1rem;
  margin: 1.2rem 0 }
.verdict.doubtful { border-color: #c4620a; background: #fdf3e6 }
@media (max-width: 40rem) { table { font-size: .78rem } th, td { padding: .2rem .3rem } }
"""


def document(title: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
{body}
</body>
</html>
"""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def box(title: str, inner: str, doubtful: bool) -> str:
    first = f"<p><strong>{escape(title)}</strong></p>" * bool(title)
    return f'<div class="verdict{" doubtful" * doubtful}">{first}{inner}</div>'


def table(header: Sequence[str], rows: Sequence[Sequence[object]], numbers_from: int) -> str:
    return f'<div class="table">{html_table(header, rows, numbers_from)}</div>'


def long_table(
    header: Sequence[str],
    rows: Sequence[Sequence[object]],
    numbers_from: int,
    what: str,
    shown: int = 15,
) -> str:
    """A table whose later rows are folded away."""
    rest = rows[shown:MOST_ROWS]
    more = folded(f"The next {counted(len(rest), what)}", table(header, rest, numbers_from))
    return table(header, rows[:shown], numbers_from) + more * bool(rest)


def panels(pictures: Sequence[str]) -> str:
    first, rest = (
        f'<div class="panels">{"".join(x)}</div>'
        for x in (pictures[:_OPEN_PANELS], pictures[_OPEN_PANELS:])
    )
    count = max(0, len(pictures) - _OPEN_PANELS)
    return first + folded(f"The next {counted(count, 'column')}", rest) * bool(count)


def folded(summary: str, inner: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{inner}</details>"


def picture(figure: Figure, description: str) -> str:
    """A figure as SVG.

    Its text is left to the browser, which has more scripts than Matplotlib's font. On a narrow
    screen it scrolls, and does not shrink beyond reading.
    """
    svg = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}):
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    least = f"min-width:{0.55 * figure.get_figwidth():.1f}in"
    return f'<figure><img alt="{escape(description)}" style="{least}" src="{source}"></figure>'
