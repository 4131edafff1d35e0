"""A small fished cohort, and a reader of the pages made from it."""

import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

MARKUP = r'<img src="/leak" onerror="document.title=1"> $\frac$ &amp;'

POND = {
    "description": f"</p><script>document.title=1</script> {MARKUP}",
    "run": {"duration": 4, "census": 0.5, "replicates": 60, "seed": 1},
    "parameters": {"stocked": 300, "natural": 0.3, "boats": 2.0},
    "traits": {
        "length": {"birth": 20, "drift": "0.4 * (450 - length)", "unit": "mm"},
        "weight": {"formula": "1e-5 * length**3", "unit": "$a_$<b>"},
    },
    "totals": {"biomass": "sum(weight)", "quality": "100 * count(length >= 300) / count(length >= 200)"},
    "histograms": {"length": {"from": 0, "to": 450, "bins": 18}},
    "initial": [{"count": "stocked", "age": "uniform(low=0, high=4)"}],
    "events": {"died": {"kind": "death", "rate": "natural"}},
    "gears": {"rod": {"effort": "boats * (0.25 <= time % 1 < 0.6)", "catchability": 0.3, "keep": "length >= 300"}},
}


class Shown(HTMLParser):
    """The text, elements and attributes of a page, and the parsed SVG of each figure by its description."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.attributes, self.figures = "", set(), [], {}
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes += attrs
        if tag == "img":
            found = dict(attrs)
            self.figures[found["alt"]] = ElementTree.fromstring(base64.b64decode(found["src"].partition(",")[2]))

    def handle_data(self, data):
        self.text += data

    def words(self, figure):
        return {"".join(x.itertext()) for x in self.figures[figure].findall(".//{*}text")}
