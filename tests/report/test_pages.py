import http.server
import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from ibm.analysis import report as figures
from ibm.analysis.fishery import summary_tables
from ibm.analysis.report.page import Page, Panel
from ibm.analysis.report.style import label_axes
from matplotlib.figure import Figure
from report_pages import MARKUP, POND, Shown

import ibm


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    plain = {key: POND[key] for key in ("run", "initial", "events")}
    plain["parameters"] = {name: POND["parameters"][name] for name in ("stocked", "natural")}
    return ibm.run(plain, out=tmp_path_factory.mktemp("report") / "cohort", workers=1)


def test_the_verdict_comes_first_and_every_part_is_there(pond, pond_report):
    page = Shown(pond_report)
    assert pond_report.path == pond.folder / "report.html"
    assert page.text.index("agrees with the theory") < page.text.index("Population")
    assert {"PDE", "Gaussian 95%", "abundance (fish)", "time (year)"} <= page.words("abundance over time")
    assert {"PDE", "length (mm)"} <= page.words("length at time 4")
    assert {"PDE", "fish per year"} <= page.words("rod_harvest over time")
    wanted = ["rod_cpue over time", "rod_realised_catchability over time", "psd over time", "QQ plot of abundance"]
    wanted += ["Simulated covariance of abundance", "Predicted covariance of abundance"]
    assert set(wanted) <= page.figures.keys()
    assert pond.scenario.to_toml() in page.text
    assert pond.info["versions"]["numba"] in page.text


def test_markup_stays_text_and_nothing_is_fetched(pond_report):
    page = Shown(pond_report)
    assert POND["description"] in page.text
    assert "biomass ($a_$<b>)" in page.words("biomass over time")
    assert not page.tags & {"script", "iframe", "object", "embed", "b", "base", "form"}
    links = [value for name, value in page.attributes if name in ("src", "href", "srcset")]
    links += [x for svg in page.figures.values() for e in svg.iter() for k, x in e.items() if k.endswith("href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    assert "url(" not in page.text
    assert "@import" not in page.text


@pytest.mark.parametrize("text", [MARKUP, r"\$ and $x$", "$", "_a", "\u9b5a \x07"])
def test_every_block_and_label_keeps_text_as_written(tmp_path, text):
    page = Page(text, lead=text, facts=[text])
    page.verdict(text, text)
    page.section(text, text)
    page.notes([text], fold=text)
    page.provenance(None, {"name": text})
    with matplotlib.rc_context({"text.usetex": True}):
        page.figures([Panel("plot", lambda ax: label_axes(ax, text, "y"))], caption=text)
    shown, text = Shown(page.write(tmp_path / "page.html")), text.replace("\x07", "\ufffd")
    assert shown.text.count(text) == 12
    assert text in shown.words("plot")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_runs_no_script_and_asks_for_nothing_more(pond_report, tmp_path):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(pond_report.path.read_bytes())

    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    command = ["chromium", *flags.split(), "--disable-component-update", f"--user-data-dir={tmp_path}", "--dump-dom"]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/"
        document = subprocess.run([*command, address], capture_output=True, timeout=120, check=True).stdout
        server.shutdown()
    assert asked == ["/"]
    assert b"<title>scenario</title>" in document


def test_figures_draw_the_runs_numbers_on_the_given_axis(pond, pond_report):
    prediction, by_time = pond_report.validation.prediction, pond.census.groupby("time")["abundance"]
    ax = Figure().add_subplot()
    assert figures.plot_series(pond, ax=ax, prediction=prediction) is ax
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert lines["mean"] == pytest.approx(by_time.mean().to_numpy())
    times = np.arange(9) / 2
    assert lines["PDE"] == pytest.approx(prediction.census["abundance"].to_numpy())
    assert lines["Gaussian 95%"] == pytest.approx(lines["PDE"] - 1.96 * prediction.census["abundance_sd"], rel=1e-4)
    band = ax.collections[0].get_paths()[0].vertices
    assert [band[band[:, 0] == t, 1].max() for t in times] == pytest.approx(by_time.quantile(0.975).to_numpy())

    bins = pond.histograms.query("time == 1").groupby("low")["count"].mean().to_numpy()
    assert figures.plot_sizes(pond.folder, time=1).patches[-1].get_data().values == pytest.approx(bins[1:-1])
    wide = pond.census.pivot(index="replicate", columns="time", values="abundance").iloc[:, 1:]
    simulated, theory = (figures.plot_covariance(pond, prediction=prediction, theory=x) for x in (False, True))
    assert np.asarray(simulated.collections[0].get_array()) == pytest.approx(wide.cov().to_numpy())
    variances = prediction.census["abundance_sd"].to_numpy()[1:] ** 2
    assert np.diag(np.asarray(theory.collections[0].get_array())) == pytest.approx(variances, rel=0.01)
    assert simulated.collections[0].get_clim() == theory.collections[0].get_clim()
    assert list(figures.plot_qq(pond, time=2).lines[0].get_ydata()) == sorted(wide[2.0])
    assert figures.plot_deviation(pond).lines[0].get_ydata() == pytest.approx(by_time.std().to_numpy())
    pairs = figures.plot_covariance_pairs(pond, prediction=prediction)
    assert pairs.containers[0].lines[0].get_ydata().astype(float) == pytest.approx(wide.var().to_numpy())


def test_the_theory_is_solved_once_and_a_wrong_one_is_shown_as_rejected(cohort, tmp_path, monkeypatch):
    from ibm.analysis.checks import validation

    calls = []

    def wrong(scenario, **options):
        calls.append(scenario)
        return ibm.predict(scenario, parameters={"natural": 0.4}, **options)

    monkeypatch.setattr(validation, "predict", wrong)
    page = Shown(ibm.report(cohort, out=tmp_path, show="abundance"))
    assert len(calls) == 1
    assert "departs from the theory" in page.text
    assert "died over time" not in page.figures


OUT_OF_REACH = {
    "run": {"duration": 1, "census": 1, "replicates": 12},
    "traits": {name: {"birth": 1, "noise": 0.1} for name in "abcde"},
    "initial": [{"count": 20}],
    "events": {"died": {"kind": "death", "rate": "(a * b + c * d * e)**2"}},
}
WIDE = {"run": {"duration": 1, "census": 1}, "totals": {f"total_{k}": f"count(age >= {k})" for k in range(40)}}


@pytest.mark.parametrize(
    ("scenario", "options", "says"),
    [
        (POND, {"replicates": 1, "parameters": {"run.census": 4}}, "They take at least 10 replicates"),
        (POND, {"parameters": {"stocked": 3, "natural": 5}}, "No fish is left in 60 of 60 replicates"),
        ({"run": {"duration": 1, "replicates": 12}}, {}, "All replicates are alike"),
        (OUT_OF_REACH, {}, "out of the continuum solver's reach"),
        (WIDE, {}, "Not drawn: 29 more columns"),
    ],
    ids=["one replicate, two censuses", "extinct", "no fish", "out of reach", "many columns"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_a_page_says_what_it_cannot_show(tmp_path, scenario, options, says):
    run = ibm.run(scenario, seed=1, workers=1, **options)
    page = Shown(ibm.report(run, out=tmp_path / "page.html", show="abundance" if scenario is POND else ()))
    assert says in page.text
    assert "abundance over time" in page.figures
    assert "nan" not in page.text.split()


def test_an_incomplete_run_is_flagged_and_not_passed(cohort, tmp_path):
    folder = shutil.copytree(cohort.folder, tmp_path / "run")
    (folder / "run.json").write_text(json.dumps(cohort.info | {"complete": False, "replicates": 100}))
    page = Shown(ibm.report(folder, show="abundance"))
    assert "Incomplete: 60 of 100 replicates finished" in page.text
    assert "Not tested against theory" in page.text
    shutil.rmtree(folder / "census")
    with pytest.raises(ibm.InputError, match="no replicate has finished"):
        ibm.report(folder)


def test_a_page_replaces_a_report_but_no_other_file(pond, tmp_path):
    Page("first").write(tmp_path / "page.html")
    assert "second" in Shown(Page("second").write(tmp_path / "page.html")).text
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(ibm.InputError, match="not a report"):
        ibm.report(pond, out=tmp_path / "notes.html")
    assert (tmp_path / "notes.html").read_text() == "mine"


def test_a_sweep_shows_responses_and_paired_differences(tmp_path):
    sweep = ibm.sweep(POND, vary={"boats": [0, 2, 4]}, replicates=20, workers=1, out=tmp_path / "sweep")
    page = Shown(ibm.report(sweep.folder, show="abundance"))
    assert "The baseline is boats = 2" in page.text
    assert "abundance, less the baseline" in page.words("abundance by boats, less the baseline")
    final = sweep.census.query("time == 4").pivot(index="replicate", columns="boats", values="abundance")
    paired = final.sub(final[2], axis=0)
    line, _, (bars,) = figures.plot_sweep(sweep, difference=True).containers[0].lines
    assert line.get_ydata().astype(float) == pytest.approx(paired.mean().to_numpy())
    assert [np.ptp(x[:, 1]) / 2 for x in bars.get_segments()] == pytest.approx(2.093 * paired.sem().to_numpy(), 1e-3)
    effort = summary_tables(sweep, tables="fishery")["fishery"].query("measure == 'period_effort'")
    assert effort["mean"].to_numpy() == pytest.approx(0.35 * effort["boats"].to_numpy())
    with pytest.raises(ibm.InputError, match="applies only to a single run"):
        ibm.report(sweep, observed="survey.csv")


def test_the_command_lays_a_survey_over_a_run_without_pyplot(pond, tmp_path):
    (tmp_path / "survey.csv").write_text("kind,inches\n" + "bass,4\n" * 30 + "carp,20\n")
    script = "import atexit, sys, ibm.cli; atexit.register(lambda: print('matplotlib.pyplot' in sys.modules))\n"
    options = "--observed survey.csv --where kind=bass --column inches --measure length --times 25.4 --at 1"
    command = [sys.executable, "-c", script + "ibm.cli.main()", "report", str(pond.folder), *options.split()]
    command += ["--no-theory", "--show", "abundance", "--out", "page.html"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, encoding="utf-8", check=True)
    assert "survey.csv is unusual for this scenario" in done.stdout
    assert done.stdout.split()[-2:] == ["page.html", "False"]
    assert "Samples of 30 fish at time 1" in Shown(Path(tmp_path, "page.html")).words("Measured and simulated values")
