import pytest
from ibm.analysis.report import Observed
from report_pages import POND

import ibm


@pytest.fixture(scope="session")
def pond(tmp_path_factory):
    return ibm.run(POND, out=tmp_path_factory.mktemp("report") / "pond", workers=1)


@pytest.fixture(scope="session")
def pond_report(pond):
    return ibm.report(pond, psd=(200, 300))


@pytest.fixture
def survey(tmp_path):
    def write(text, **options):
        (tmp_path / "survey.csv").write_text(text, "utf-8")
        return Observed(tmp_path / "survey.csv", **options)

    return write
