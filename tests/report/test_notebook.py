import sys
from types import SimpleNamespace

import pytest
from ibm.analysis.report import plot_series
from known_populations import BIRTH_DEATH

import ibm

CELL = """
import ibm
from ibm.analysis.report import plot_series
plot_series(ibm.run("weibull-cohort", replicates=5), "abundance")
"""


@pytest.mark.parametrize("shell", [None, object()], ids=["script", "notebook"])
def test_pyplot_is_told_of_a_new_figure_only_in_a_notebook(shell, monkeypatch):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    pyplot.close(pyplot.figure())  # its first figure asks the real IPython for a shell
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    figure = plot_series(ibm.run(BIRTH_DEATH, replicates=5), "abundance").figure
    assert (figure.canvas.manager is not None) == (shell is not None)
    pyplot.close(figure)


@pytest.mark.slow
def test_a_real_kernel_shows_one_figure():
    kernel, client = pytest.importorskip("jupyter_client.manager").start_new_kernel()
    shown = []
    try:
        reply = client.execute_interactive(CELL, timeout=600, output_hook=lambda x: shown.append(x["content"]))
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    assert sum("image/png" in x.get("data", ()) for x in shown) == 1
