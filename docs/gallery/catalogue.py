"""The exhibits, under the headings of the gallery page."""

from . import andersen, antonelli, beyond, ferrandis, gracia_bondia, jester

SECTIONS = {
    "Jester, Garling, Tipton and Lackey": jester.EXHIBITS,
    "Ferrandis": ferrandis.EXHIBITS,
    "Gracia-Bondía and Várilly": gracia_bondia.EXHIBITS,
    "Andersen": andersen.EXHIBITS,
    "Antonelli and Rutz": antonelli.EXHIBITS,
    "Beyond the papers": beyond.EXHIBITS,
}
EXHIBITS = {exhibit.name: exhibit for section in SECTIONS.values() for exhibit in section}
