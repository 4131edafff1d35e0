"""The page of a saved study, whatever its kind."""

from pathlib import Path

from ibm.errors import InputError
from ibm.spec.warnings.log import issue

from ..report.page import Page
from .convergence.page import page_of as convergence_page
from .result import read_study
from .sensitivity.page import page_of as sensitivity_page
from .viability.page import page_of as viability_page

_PAGES = {"converge": convergence_page, "sensitivity": sensitivity_page, "viability": viability_page}


def study_page(folder: Path) -> Page:
    study = read_study(folder)
    issue(study.info.get("warnings", ()))
    try:
        return _PAGES[study.kind](study)
    except (LookupError, AttributeError, TypeError) as error:
        raise InputError(f"{folder}: the study's record does not match its tables: {error}") from None
