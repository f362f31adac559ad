"""What an experiment hands back."""

from dataclasses import dataclass

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Number:
    """One of the paper's numbers, or of its statements, beside ours."""

    quantity: str
    paper: str
    #: NaN where these chains cannot tell.
    ours: float | str
    #: One standard deviation.
    error: float | None = None


@dataclass(frozen=True)
class Picture:
    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Findings:
    #: What was done, in a paragraph.
    text: str
    numbers: list[Number]
    pictures: list[Picture]
