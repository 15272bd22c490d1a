"""The HTML of a report, in which text is always escaped and pictures are embedded."""

import base64
import html
import io
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from regrid.errors import InputError
from regrid.plots import panels
from regrid.plots.plotter import new_figure

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 1150px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }}
h1 {{ margin-bottom: 0 }} h3 {{ margin-bottom: .3em }}
h2 {{ border-bottom: 1px solid #d5dae0; margin-top: 1.6em }}
table {{ border-collapse: collapse }}
th, td {{ text-align: left; vertical-align: top; padding: .2em 1.6em .2em 0;
         border-bottom: 1px solid #eceff2 }}
th {{ font-weight: 600; min-width: 5em }} img {{ max-width: 100%; display: block; margin: .6em 0 }}
pre {{ background: #f4f6f8; padding: 1em; white-space: pre-wrap }}
.aside {{ color: #5b6672 }} .score {{ font-size: 1.2em }}
.warning {{ background: #fff6e0; border-left: 4px solid #e0a100; padding: .5em 1em }}
</style></head><body>
<h1>{title}</h1>
{body}
</body></html>
"""


def page(title: str, parts: Sequence[str]) -> str:
    """The whole file, from parts that the functions below have made."""
    return _PAGE.format(title=html.escape(title), body="\n".join(parts))


def element(tag: str, text: object, style: str = "") -> str:
    """All text enters the page through here, and so is escaped."""
    opening = f'{tag} class="{style}"' if style else tag
    return f"<{opening}>{html.escape(str(text))}</{tag}>"


def chapter(heading: str, parts: list[str]) -> list[str]:
    """Parts under a heading, or nothing if there are none."""
    return [element("h2", heading), *parts] if parts else []


def table(rows: Sequence[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Rows whose first cell is their label."""
    lines = ["".join(element("th", cell) for cell in header)] if header else []
    for label, *cells in rows:
        lines.append(element("th", label) + "".join(element("td", cell) for cell in cells))
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def picture(description: str, count: int, draw: Callable[[list[Axes]], object]) -> str:
    """A row of panels. A picture that the data do not allow must not fail a finished job."""
    figure: Figure = new_figure()
    try:
        draw(panels.row(figure, count))
    except InputError as error:
        return element("p", f"{description} cannot be drawn. {error}", "aside")
    content = io.BytesIO()
    figure.savefig(content, format="png")
    source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    return f'<img alt="{html.escape(description)}" src="{source}">'
