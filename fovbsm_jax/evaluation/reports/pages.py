"""The parts of a report, as HTML and as plain text. All text is escaped unless it is `Html`."""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from html import escape
from importlib.resources import files
from itertools import chain, repeat
from pathlib import Path
from string import Template
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

from fovbsm_jax.io.atomic import atomic_path


class Html(str):
    """Markup, which is not escaped again."""


class Best(str):
    """A cell with the best value among those that it is compared with."""


def tag(name: str, content: str, attributes: str = "") -> Html:
    """One element."""
    inner = content if isinstance(content, Html) else escape(content)
    return Html(f"<{f'{name} {attributes}'.strip()}>{inner}</{name}>")


def joined(parts: Iterable[Html]) -> Html:
    """Elements, one to a line."""
    return Html("\n".join(parts))


def number(value: float | None, decimals: int = 2) -> str:
    """A dash stands for a value that is missing or not finite."""
    return f"{value:z.{decimals}f}" if value is not None and math.isfinite(value) else "–"


def marked(cells: Sequence[str], ranks: Sequence[float | None]) -> list[str]:
    """The cells, with those that read as the lowest rank's does as `Best`. None takes no part."""
    ranked = [
        (r, c) for c, r in zip(cells, ranks, strict=True) if r is not None and math.isfinite(r)
    ]
    if len({cell for _, cell in ranked}) < 2:
        return list(cells)
    best = min(ranked)[1]
    return [
        Best(c) if c == best and r is not None else c for c, r in zip(cells, ranks, strict=True)
    ]


class ReportTable(NamedTuple):
    """Cells of text. The first `text_columns` are set to the left and the others to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

    def html(self) -> Html:
        """The table, which scrolls sideways where it is too wide."""

        def line(name: str, cells: Sequence[str]) -> Html:
            kinds = (
                'class="best"'
                if isinstance(cell, Best)
                else 'class="text"' * (k < self.text_columns)
                for k, cell in enumerate(cells)
            )
            return tag("tr", Html("".join(map(tag, [name] * len(cells), cells, kinds))))

        lines = [line("th", self.header), *(line("td", row) for row in self.rows)]
        return tag("div", tag("table", joined(lines)))

    def __str__(self) -> str:
        starred = ([f"*{x}" if isinstance(x, Best) else x for x in row] for row in self.rows)
        lines = [self.header, *starred]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        forms = [f"{'<' if k < self.text_columns else '>'}{w}" for k, w in enumerate(widths)]
        return "\n".join("  ".join(map(format, line, forms)).rstrip() for line in lines)


def svg(figure: Figure) -> str:
    """The figure's drawing. The viewer's fonts draw its letters, so none can be missing."""
    drawing = io.StringIO()
    style = matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "fovbsm"})
    with style, warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    return drawing.getvalue()


def image(figure: Figure, description: str) -> Html:
    """The figure as an image that needs no other file."""
    data = base64.b64encode(svg(figure).encode()).decode()
    return Html(f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">')


def section(heading: str, text: str, *parts: Html) -> Html:
    """A heading, a paragraph, and tables or images."""
    return joined([tag("h2", heading), tag("p", text), *parts])


def folded(summary: str, *parts: Html) -> Html:
    """Details that open on a click."""
    return tag("details", joined([tag("summary", summary), *parts]))


def definitions(meanings: Mapping[str, str]) -> Html:
    """Terms, each with its meaning."""
    lines = (joined([tag("dt", term), tag("dd", text)]) for term, text in meanings.items())
    return tag("dl", joined(lines))


def player(title: str, sources: Mapping[str, str], captions: Mapping[str, str]) -> Html:
    """A button for each name. Switching keeps the place. `sources` are files or data addresses."""
    buttons = (
        tag(
            "button",
            Html(escape(name) + tag("small", captions.get(name, ""))),
            f'type="button" aria-pressed="{str(not k).lower()}"',
        )
        for k, name in enumerate(sources)
    )
    sounds = (
        tag("audio", "", f'controls loop src="{escape(x)}" aria-label="{escape(name)}"' + hidden)
        for (name, x), hidden in zip(sources.items(), chain([""], repeat(" hidden")), strict=False)
    )
    return tag("fieldset", joined([tag("legend", title), *buttons, *sounds]), 'class="player"')


def page(title: str, parts: Iterable[Html]) -> str:
    """A whole page."""
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    body = joined(parts)
    if '<fieldset class="player">' in body:
        script = files(__package__).joinpath("player.js").read_text(encoding="utf-8")
        body = joined([body, tag("script", Html(script))])
    return Template(template).substitute(title=escape(title), body=body)


@contextmanager
def staged(folder: Path, *names: str) -> Iterator[list[Path]]:
    """Paths to write these files to. They are checked now, and appear if the block succeeds."""
    with ExitStack() as stack:
        yield [stack.enter_context(atomic_path(folder / name)) for name in names]
