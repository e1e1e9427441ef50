"""The strokes and symbols of the one-line diagram. Shape, and never colour alone, gives meaning."""

from typing import Any

from markupsafe import Markup

from feederproof.report.svg import GREY, INK, RED, WHITE, tag

DARK: dict[str, Any] = {"stroke": "#b4bac1", "stroke_dasharray": "1 5"}
OPEN: dict[str, Any] = {"stroke": GREY, "stroke_width": 1, "stroke_dasharray": "5 4"}
HARDENED: dict[str, Any] = {"stroke": INK, "stroke_width": 9}


def _shape(path: str, fill: str = WHITE, stroke: str = INK, width: float = 1.2) -> Markup:
    return tag("path", d=path, fill=fill, stroke=stroke, stroke_width=width)


def _square(half: float) -> str:
    return f"M{-half} {-half}h{2 * half}v{2 * half}h{-2 * half}z"


def _circle(radius: float) -> str:
    arc = f"a{radius} {radius} 0 0 0"
    return f"M{-radius} 0{arc} {2 * radius} 0{arc} {-2 * radius} 0"


_WAVE = "M-5 0q2.5 -6 5 0t5 0"
_CROSS = "M-5 -5l10 10m0 -10l-10 10"

# In the order of drawing, and of the legend.
SYMBOLS = {
    "closed switch": _shape(_square(3), INK),
    "open switch": _shape(_square(3)),
    "hardened DER": _shape(_circle(11), "none", width=3),
    "DER": _shape(_circle(5)) + _shape("M-3 0q1.5 -3.5 3 0t3 0", "none", width=1),
    "substation": _shape("M0 -9l9 16h-18z", INK),
    "lost substation": _shape("M0 -9l9 16h-18z", stroke=GREY),
    "limit broken": _shape("M0 -9l9 9l-9 9l-9 -9z", "none", RED, 2),
    "failed or out": _shape(_CROSS, stroke=WHITE, width=6) + _shape(_CROSS, stroke=RED, width=3),
    "switch to open": _shape(_square(6), stroke=RED, width=3),
    "switch to close": _shape(_square(6), RED, RED, 3),
    "grid former": _shape(_circle(9), INK) + _shape(_WAVE, "none", WHITE, 1.8),
}
MINOR = ("closed switch", "open switch", "DER")
# These carry their element's name.
NAMED = ("switch to open", "switch to close", "grid former", "failed or out")


def sample(**style: Any) -> Markup:
    """A short stroke, for the legend."""
    return tag("path", d="M-9 0h18", **{"stroke_width": 3, **style})
