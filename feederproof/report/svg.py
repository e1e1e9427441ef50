"""Build SVG in which every name from a user's file is only ever text."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from markupsafe import Markup, escape

from feederproof._errors import InputError
from feederproof._output import write_files

# Okabe and Ito's palette, which stays distinct under each kind of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
)
INK, GREY, FAINT, WHITE = "#1c2024", "#8b929a", "#e3e6ea", "#fff"
CYCLE = (BLUE, ORANGE, GREEN, PINK, SKY)
WIDTH = 920
LETTER = 6.4  # about the width of one, at the usual size
_ROW = 20

Point = tuple[float, float]


@dataclass(frozen=True)
class Figure:
    """A picture of a result. It shows in a notebook, and `svg` is its text."""

    title: str
    caption: str
    svg: str = field(repr=False)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save it as an SVG file."""
        file = Path(path)
        if file.suffix.lower() != ".svg":
            raise InputError(f"{file}: a figure is saved as SVG. End its name with .svg.")
        write_files(file.parent, {file.name: self.svg + "\n"})

    def _repr_svg_(self) -> str:
        return self.svg


def shown(value: object) -> Markup:
    """Escaped text, without the control characters that XML forbids."""
    if isinstance(value, Markup):
        return value
    return escape(
        re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", "?", str(value))
    )


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An element. `stroke_width` stands for `stroke-width`, and `class_` for `class`."""
    pairs = "".join(
        f' {key.strip("_").replace("_", "-")}="{_brief(v) if isinstance(v, float) else shown(v)}"'
        for key, v in attributes.items()
        if v is not None
    )
    inside = "".join(map(shown, children))
    return Markup(f"<{name}{pairs}>{inside}</{name}>" if inside else f"<{name}{pairs}/>")


def text(words: object, x: float, y: float, anchor: str | None = None, **style: object) -> Markup:
    """Words whose baseline starts, ends or has its "middle" at a point."""
    return tag("text", words, x=x, y=y, text_anchor=anchor, **style)


def route(points: Sequence[Point], digits: int = 1) -> str:
    """Path data through some points. One point alone draws as a dot, given round line ends."""
    steps = "L".join(f"{_brief(x, digits)} {_brief(y, digits)}" for x, y in points)
    return f"M{steps}" + "h0" * (len(points) == 1)


def legend(entries: Iterable[tuple[str, Markup]], top: float) -> tuple[Markup, float]:
    """Rows of labels, each after its swatch, which is drawn about (0, 0); and their height."""
    x, y, parts = 8.0, top + _ROW / 2, list[Markup]()
    for label, swatch in entries:
        width = 46 + LETTER * len(label)
        if x + width > WIDTH and parts:
            x, y = 8.0, y + _ROW
        parts += [tag("g", swatch, transform=f"translate({x + 12:.1f} {y:.1f})")]
        parts += [text(label, x + 29, y + 4)]
        x += width
    return tag("g", *parts), (y - top + _ROW / 2 if parts else 0)


def document(title: str, height: float, *children: Markup) -> str:
    """A whole picture, on white, which stands alone as a file or sits in a page."""
    size = {"width": WIDTH, "height": round(height)}
    return str(
        tag(
            "svg",
            tag("rect", fill=WHITE, **size),
            *children,
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {WIDTH} {round(height)}",
            role="img",
            aria_label=title,
            font_family="system-ui, Segoe UI, Helvetica, Arial, sans-serif",
            font_size=12,
            fill=INK,
            stroke_linecap="round",
            stroke_linejoin="round",
            **size,
        )
    )


def _brief(number: float, digits: int = 2) -> str:
    return f"{round(number, digits) + 0.0:.7g}"
