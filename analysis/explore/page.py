"""Mesa's SolaraViz page, with the explorer's view inside."""

import warnings
from functools import partial

import reacton.ipywidgets
import solara

from ibm.spec.scenario import Scenario, system_of

from ..continuum import Prediction
from .controls import describe_controls
from .drawing import draw_series, draw_sizes, picture
from .playback import Frame, Playback
from .predictions import prediction_of

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", module="solara.validate_hooks")  # remarks on Mesa's own source
    from mesa.visualization import SolaraViz
    from mesa.visualization.utils import update_counter

# Mesa gives a view half of a tabbed grid, and shows a slider's value only while it is held.
_STYLE = """
.vue-grid-layout:has(.fish-view), .vue-grid-item:has(.fish-view) {
    position: static !important; transform: none !important; width: 100% !important; height: auto !important; }
.vue-grid-item:has(.fish-view) > :not(:has(.fish-view), .fish-view), .v-application:has(.fish-view) .v-tabs {
    display: none; }
.v-application:has(.fish-view) .v-slider__thumb-label-container { display: block !important; }
.v-application:has(.fish-view) .v-slider__thumb-label {
    display: block !important; background: none !important; color: inherit; height: 16px !important;
    transform: translate(-50%, -6px) !important; }
.v-application:has(.fish-view) .v-slider__thumb-label > * { transform: none; text-align: center; }
.v-application:has(.fish-view) .v-input__slider { margin-top: 8px; }
.fish-view img { width: 100%; max-width: 760px; }
.fish-message { white-space: pre-wrap; font-family: monospace; }
"""


@solara.component
def Explorer(scenario: Scenario) -> None:
    controls = solara.use_memo(lambda: describe_controls(scenario), [scenario])
    first = solara.use_memo(lambda: Playback(scenario, **{key: x["value"] for key, x in controls.items()}), [scenario])
    solara.Title(scenario.name)
    solara.Style(_STYLE)
    SolaraViz(first, components=[View], model_params={"source": scenario, **controls}, name=scenario.name)


@solara.component
def View(playback: Playback) -> None:
    update_counter.get()
    source, chosen, frame = playback.source, playback.chosen, playback.frame
    system = system_of(source)
    column = solara.use_reactive("abundance")
    trait = solara.use_reactive(next(iter(system.histograms), ""))
    log = solara.use_reactive(False)
    solving = solara.use_thread(
        lambda: (chosen, prediction_of(source, chosen)) if chosen else None, [chosen], intrusive_cancel=False
    )
    # The last result outlives a reset, and must not be laid over a run with other parameters.
    solved = solving.value[1] if solving.value and solving.value[0] is chosen else None
    if solving.state == solara.ResultState.ERROR:
        solved = f"the solver failed: {solving.error!r}"
    prediction = solved if isinstance(solved, Prediction) else None
    with solara.Column(classes=["fish-view"]):
        solara.Text(source.description, style={"font-size": "1.15em"})
        if playback.message:
            solara.Error(children=[solara.Text(playback.message, classes=["fish-message"])])
        if chosen is None or frame is None:
            solara.Text("Change the parameters, then press Reset.")
            return
        system = system_of(chosen)
        solara.Text(_progress(chosen, frame), style={"font-weight": "bold"})
        with solara.ColumnsResponsive(12, medium=6):
            with solara.Column():
                _show(partial(draw_series, column=column.value), chosen, frame, prediction)
                solara.Select("Census column", value=column, values=list(system.columns))
            with solara.Column():
                if system.histograms:
                    _show(partial(draw_sizes, trait=trait.value, log=log.value), chosen, frame, prediction)
                    with solara.Row():
                        solara.Select("Histogram", value=trait, values=list(system.histograms))
                        solara.Checkbox(label="Log scale", value=log)
                else:
                    solara.Info("This scenario has no histogram. Add one under [histograms] to see the sizes here.")
        solara.Text(_about_prediction(solved, column.value))
        solara.Text(_settings(chosen))


def _show(draw: partial[None], chosen: Scenario, frame: Frame, prediction: Prediction | None) -> None:
    image = picture(lambda ax: draw(ax, system_of(chosen), frame, prediction))
    reacton.ipywidgets.Image(value=image, format="png")


def _progress(chosen: Scenario, frame: Frame) -> str:
    return f"Time {frame.time:g} of {system_of(chosen).run.duration:g}: {frame.census['abundance'].iloc[-1]:,} fish"


def _about_prediction(solved: Prediction | str | None, column: str) -> str:
    if solved is None:
        return "Solving the PDE. The run can be played meanwhile."
    if isinstance(solved, str):
        return f"No PDE is shown. {solved}"
    kind = "its exact mean" if column in solved.exact_mean else "its limit for large populations"
    return " ".join([f"For {column}, the PDE gives {kind}.", *solved.notes])


def _settings(chosen: Scenario) -> str:
    values = [f"{name} = {value}" for name, value in chosen.parameters.items()]
    return f"This run: {', '.join([*values, f'seed {system_of(chosen).run.seed}'])}. Reset applies the sliders."
