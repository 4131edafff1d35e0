"""Every link, image and anchor of the manual leads somewhere, and so does every path that it or the code names."""

import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub names them: a repeated heading gets -1, -2 and so on."""
    parsed = tokens(page)
    titles = [parsed[i + 1].children for i, token in enumerate(parsed) if token.type == "heading_open"]
    texts = ("".join(part.content for part in title).lower() for title in titles)
    names = Counter(re.sub(r"[^\w\- ]", "", text).replace(" ", "-") for text in texts)
    return {f"{name}-{i}" if i else name for name, count in names.items() for i in range(count)}


def links(page):
    """Each local link or image: its address, the file that it names, and its anchor."""
    for part in (part for token in tokens(page) for part in token.children or []):
        address = part.attrs.get("href") or part.attrs.get("src")
        if address and not (url := urlsplit(address)).scheme:
            yield address, (page.parent / unquote(url.path or page.name)).resolve(), unquote(url.fragment)


def broken_links(page):
    return [
        address
        for address, file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    (tmp_path / "b.md").write_text("# The `run.json` file\n## Twice\n## Twice\n```\n# Comment\n```\n")
    good = ["b.md", "b.md#the-runjson-file", "b.md#twice-1", "#top", "https://example.org"]
    bad = ["c.md", "b.md#twice-2", "b.md#comment", "#twice"]
    rows = "".join(f"| [two words]({address}) |\n" for address in good + bad)
    (tmp_path / "a.md").write_text(f"# Top\n\n| Link |\n|---|\n{rows}\n![two\nlines](lost.png) `[code](no.md)`\n")
    assert broken_links(tmp_path / "a.md") == [*bad, "lost.png"]


def test_the_readme_lists_every_page_and_every_image_is_shown():
    assert {page.resolve() for page in MANUAL} <= {file for _, file, _ in links(ROOT / "README.md")}
    shown = {file for page in PAGES for _, file, _ in links(page)}
    assert {image.resolve() for image in (ROOT / "docs").rglob("*.png")} <= shown


def test_paths_that_are_mentioned_exist():
    folders = ("ibm", "analysis", "scenarios", "benchmarks", "docs")
    files = [
        file for folder in folders for kind in ("py", "toml", "html") for file in (ROOT / folder).rglob(f"*.{kind}")
    ]
    texts = (file.read_text(encoding="utf-8") for file in files + PAGES)
    pattern = rf"(?<![\w/])(?:{'|'.join(folders)}|tests)/[\w/.-]+\.\w+"
    mentioned = {path for text in texts for path in re.findall(pattern, text)}
    assert {"docs/reference/python.md", "ibm/store/writer.py"} <= mentioned
    assert [path for path in mentioned if not (ROOT / path).exists()] == []
