"""Rebuild docs/guides/gallery.md and its figures."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from .catalogue import SECTIONS
from .comparison import Exhibit
from .figure import save_figure
from .page import INTRODUCTION, entry
from .trial import Trial


def build(docs: Path, sections: Mapping[str, Sequence[Exhibit]]) -> bool:
    """Whether every comparison agrees. The page is written either way."""
    page, images = docs / "guides" / "gallery.md", docs / "images" / "gallery"
    for folder in (page.parent, images):
        folder.mkdir(parents=True, exist_ok=True)
    parts, agreed = [INTRODUCTION], True
    for heading, exhibits in sections.items():
        parts.append(f"## {heading}\n")
        for exhibit in exhibits:
            panels = exhibit.compare(Trial(exhibit.name, exhibit.strict))
            save_figure(panels, images / f"{exhibit.name}.png")
            parts.append(entry(exhibit, panels, exhibit.strict))
            agrees = all(panel.agrees for panel in panels)
            agreed &= agrees
            print(f"{exhibit.name}: {'agrees' if agrees else 'DISAGREES'}", flush=True)
    page.write_text("\n".join(parts), encoding="utf-8", newline="\n")
    return agreed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m docs.gallery", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1], help="a folder in place of docs")
    sys.exit(0 if build(parser.parse_args().out, SECTIONS) else 1)
