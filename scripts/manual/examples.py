"""Run the manual's examples, and write each one's output and figures into its page.

    python scripts/manual/examples.py                  # every page
    python scripts/manual/examples.py docs/tutorial.md

A page's examples run in order, in one namespace and an empty folder. An example is a `python`
block, or a `console` block of `$ jidid ...` commands. A block with a second word, as in `python
hosts`, is not run. The `text` block and the images directly below an example are its output, and
are replaced. An image keeps its description, so write one in place of the default.
"""

from __future__ import annotations

import io
import math
import os
import re
import shlex
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import jidid
from jidid.cli import app

ROOT = Path(__file__).resolve().parents[2]
FIGURES = ROOT / "docs" / "img" / "examples"
DEFAULT_DESCRIPTION = "The figure that this example draws"

_EXAMPLE = re.compile(
    r"(?P<source>^```(?P<language>python|console)\n(?P<code>(?s:.*?))^```\n)"
    r"(?:\n```text\n(?P<printed>(?s:.*?))^```\n)?"
    r"(?P<images>(?:\n!\[.*\]\(\S*img/examples/\S+\)\n)*)",
    re.MULTILINE,
)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)")
_WIDTH = 100  # characters, as jidid's own results print
_DPI, _COLOURS = 90, 64  # which keep a figure legible, at about 15 kB
# Sums come out in another order on another machine. A figure below _NOISE is rounding error itself.
_RELATIVE_ERROR, _NOISE = 1e-4, 1e-7


class Output(NamedTuple):
    printed: str
    figures: list[Image.Image]


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page: Path) -> list[re.Match[str]]:
    return list(_EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def run(page: Path) -> list[Output]:
    """The output of each of a page's examples."""
    names: dict[str, Any] = {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        pd.option_context("display.width", _WIDTH, "display.max_columns", None),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", jidid.JididWarning)  # each result prints its own notes
        return [_run_example(example, page, names) for example in examples(page)]


def _run_example(example: re.Match[str], page: Path, names: dict[str, Any]) -> Output:
    with redirect_stdout(io.StringIO()) as printed:
        if example["language"] == "python":
            exec(compile(example["code"], f"an example in {page.name}", "exec"), names)
        else:
            for command in example["code"].replace("\\\n", " ").splitlines():
                if app(shlex.split(command.removeprefix("$ jidid ")), standalone_mode=False):
                    raise RuntimeError(f"{page.name}: this command failed: {command}")
    lines = [line.rstrip() + "\n" for line in printed.getvalue().rstrip().splitlines()]
    return Output("".join(lines), _take_figures())


def _take_figures() -> list[Image.Image]:
    images = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(png := io.BytesIO(), format="png", dpi=_DPI)
        images.append(Image.open(png).convert("RGB"))
    plt.close("all")
    return images


def write(page: Path) -> None:
    outputs, name = iter(run(page)), page.stem.lower()
    FIGURES.mkdir(exist_ok=True)
    for old in FIGURES.glob(f"{name}-[0-9]*.png"):
        old.unlink()
    saved = 0

    def with_output(example: re.Match[str]) -> str:
        nonlocal saved
        output, parts = next(outputs), [example["source"]]
        if output.printed:
            parts.append(f"```text\n{output.printed}```\n")
        descriptions = iter(re.findall(r"!\[(.*)\]", example["images"]))
        for figure in output.figures:
            saved += 1
            path = FIGURES / f"{name}-{saved}.png"
            figure.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
            link = Path(os.path.relpath(path, page.parent)).as_posix()
            parts.append(f"![{next(descriptions, DEFAULT_DESCRIPTION)}]({link})\n")
        return "\n".join(parts)

    page.write_text(_EXAMPLE.sub(with_output, page.read_text(encoding="utf-8")), encoding="utf-8")


def stale(page: Path) -> list[str]:
    """How the page differs from what its examples give now. Figures are counted, not compared."""
    found = []
    for example, output in zip(examples(page), run(page), strict=True):
        if not same_output(example["printed"] or "", output.printed):
            found.append(f"{example['source']}now prints\n{output.printed}")
        if example["images"].count("![") != len(output.figures):
            found.append(f"{example['source']}now draws {len(output.figures)} figures")
    return found


def same_output(shown: str, printed: str) -> bool:
    """Whether two outputs have the same words, and the same numbers up to rounding."""
    # A number that gains a digit moves the spaces and lengthens the rules of its table.
    old, new = (_NUMBER.split(re.sub(r"-{3,}", "", text)) for text in (shown, printed))
    if [words.split() for words in old[::2]] != [words.split() for words in new[::2]]:
        return False
    return all(map(_same_number, old[1::2], new[1::2]))


def _same_number(shown: str, printed: str) -> bool:
    if shown.lstrip("-").isdigit() and printed.lstrip("-").isdigit():
        return int(shown) == int(printed)
    last_digit = min(map(_last_digit, (shown, printed)))
    allowed = max(1.5 * last_digit, _NOISE)
    return math.isclose(float(shown), float(printed), rel_tol=_RELATIVE_ERROR, abs_tol=allowed)


def _last_digit(number: str) -> float:
    """What a step in it is worth: 0.01 for 3.14, and 100 for 1.2e3."""
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for each in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        if examples(each):
            write(each)
            print(f"{each.relative_to(ROOT)} is written.", flush=True)
