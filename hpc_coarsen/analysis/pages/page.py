"""A self-contained HTML page, with its figures and their data saved beside it as well."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from hpc_coarsen.analysis.figures.canvas import MARK, figure_files, save_all

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1240px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; overflow-wrap: anywhere; }
h2 { font-size: 1.2em; margin-top: 1.6em; border-bottom: 1px solid #ddd; }
table { border-collapse: collapse; margin: 1em 0; }
th, td { padding: .25em .8em; text-align: left; vertical-align: top; }
th { border-bottom: 1px solid #888; white-space: nowrap; } tr:nth-child(even) td { background: #f5f5f5; }
figure { display: inline-table; margin: .5em 1em .5em 0; vertical-align: top; } img { max-width: 100%; }
figcaption { display: table-caption; caption-side: bottom; color: #555; font-size: .9em; }
.warning { background: #fff4d6; border-left: 4px solid #e0a100; padding: .4em .8em; }
pre { background: #f5f5f5; padding: .8em; overflow-x: auto; }
"""
_CONTROLS = """<div style="display: flex; gap: 1em; padding: .4em 1em">
<button type="button" style="width: 5em" onclick="
  const slider = this.nextElementSibling;
  const stop = () => {{ clearInterval(this.timer); this.timer = 0; this.textContent = 'Play'; }};
  const show = (index) => {{ slider.value = index; slider.oninput(); }};
  if (this.timer) return stop();
  if (slider.valueAsNumber == {last}) show(0);
  this.textContent = 'Pause';
  this.timer = setInterval(() => {{
    show(slider.valueAsNumber + 1);
    if (slider.valueAsNumber == {last}) stop();
  }}, {milliseconds});">Play</button>
<input type="range" aria-label="Frame" autocomplete="off" style="flex: 1" min="0" max="{last}" value="{last}" oninput="
  const picture = this.parentNode.previousElementSibling;
  this.frames ||= picture.dataset.frames.split(' ');
  picture.src = this.frames[this.valueAsNumber];"></div>"""


class Page:
    """A page that is built up part by part. Everything given to it is text, and is escaped."""

    def __init__(self, path: Path, title: str) -> None:
        self.path = path
        self._title = title
        self._html: list[str] = []
        self._text: list[str] = []
        self._files: dict[Path, bytes] = {}

    def heading(self, text: str) -> None:
        """Add a heading."""
        self._html.append(f"<h2>{escape(text)}</h2>")
        self._text.append(f"## {text}")

    def paragraph(self, text: str) -> None:
        """Add a paragraph."""
        self._html.append(f"<p>{escape(text)}</p>")
        self._text.append(text)

    def warning(self, text: str) -> None:
        """Add a paragraph that stands out as a warning."""
        self._html.append(f'<p class="warning">{escape(text)}</p>')
        self._text.append(f"warning: {text}")

    def listing(self, summary: str, text: str) -> None:
        """Add verbatim text, folded away under a summary line."""
        self._html.append(f"<details><summary>{escape(summary)}</summary><pre>{escape(text)}</pre></details>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Add a table."""
        cells = [list(header), *([str(cell) for cell in row] for row in rows)]
        tags = ["th", *["td"] * (len(cells) - 1)]
        lines = [
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, cells, strict=True)
        ]
        self._html.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        self._text.append("\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """Add a figure, which is also saved in figures/ with its data."""
        stem = self.path.parent / "figures" / name
        self._files.update(figure_files(figure, stem))
        self.picture(name, self._files[stem.with_name(f"{name}.png")], caption)

    def picture(self, name: str, png: bytes, caption: str) -> None:
        """Add a PNG picture."""
        self._add_figure(f'<img src="{_address("png", png)}" alt="{escape(name)}">', caption)

    def player(self, jpegs: Sequence[bytes], fps: float, caption: str) -> None:
        """Add a movie with a slider. It opens on the last picture. Its handlers stand alone, so that it works in a
        notebook too.
        """
        frames = [_address("jpeg", each) for each in jpegs]
        last = len(jpegs) - 1
        controls = _CONTROLS.format(last=last, milliseconds=round(1000 / fps)) if last else ""
        self._add_figure(f'<img src="{frames[-1]}" alt="movie" data-frames="{" ".join(frames)}">{controls}', caption)

    def _add_figure(self, html: str, caption: str) -> None:
        self._html.append(f"<figure>{html}<figcaption>{escape(caption)}</figcaption></figure>")

    def attach(self, name: str, content: bytes) -> None:
        """Have another file saved beside the page."""
        self._files[self.path.parent / name] = content

    def text(self) -> str:
        """The headings, paragraphs and tables, for a terminal."""
        return "\n\n".join(self._text)

    def body(self) -> str:
        """The HTML so far, with no head or title."""
        return "\n".join(self._html)

    def save(self) -> None:
        """Write the page and its files."""
        head = f'<meta charset="utf-8"><title>{escape(self._title)}</title><style>{_STYLE}</style>'
        body = f"<h1>{escape(self._title)}</h1>\n{self.body()}"
        html = (
            f'<!DOCTYPE html>\n<!-- {MARK} -->\n<html lang="en"><head>{head}</head>\n<body>\n{body}\n</body></html>\n'
        )
        save_all({**self._files, self.path: html.encode(errors="replace")})


def _address(kind: str, picture: bytes) -> str:
    return f"data:image/{kind};base64," + base64.b64encode(picture).decode()
