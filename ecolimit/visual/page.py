"""The page: SolaraViz's play, step and reset, around a scenario picker, sliders and the figure."""

import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import mesa
import solara

from ecolimit.files.scenario import built_in, load
from ecolimit.settings import Scenario
from ecolimit.visual.sliders import Slider, sliders_of
from ecolimit.visual.watch import Frame, Watch
from ibm.model.errors import EcolimitError, InputError
from ibm.model.resolve import resolve
from ibm.model.schema import Model

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # Solara's, about Mesa's own hooks
    from mesa.visualization import SolaraViz

# Mesa's cards for sliders and steps are hidden. Its sliders make each new model in the page's thread, and freeze it.
WITHOUT_MESA_PARAMETERS = ".v-navigation-drawer .v-card:nth-child(n+2) { display: none }"


@dataclass(frozen=True)
class Choice:
    """A scenario, and what the visitor has changed in it."""

    name: str
    base: Model
    sliders: list[Slider]
    species: list[str]
    changes: dict[Slider, float] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, model: Model) -> "Choice":
        return cls(name, model, sliders_of(model), resolve(model).names)

    def value(self, slider: Slider) -> float:
        first = getattr(self.base.run, slider.name) if slider.of_run else self.base.parameters[slider.name]
        return self.changes.get(slider, first)

    def model(self) -> Model:
        run = {slider.name: value for slider, value in self.changes.items() if slider.of_run}
        return self.base.changed(
            {slider.name: value for slider, value in self.changes.items() if not slider.of_run}, **run
        )


class Stage(mesa.Model):
    """What SolaraViz steps. Its Reset makes a new one, which starts the run again with the visitor's settings."""

    def __init__(self, watch: Watch, reset: Callable[[], None] | None = None, **kwargs: Any) -> None:
        super().__init__()
        self.watch = watch
        if reset:
            reset()

    def step(self) -> None:
        """It runs for as long as the page does, or Mesa would lock its buttons on a run that invaders can revive."""
        self.running = threading.main_thread().is_alive() and not self.watch.closed
        if not self.watch.step():
            time.sleep(0.1)


@solara.component
def _Setting(slider: Slider, value: float, change: Callable[[Slider, float], None]) -> None:
    kind = f"{'run' if slider.of_run else 'parameter'}-{slider.name}"
    with solara.Row(classes=[kind], gap="8px", style={"align-items": "center", "padding-top": "16px"}):
        solara.v.Slider(
            v_model=slider.nearest(value),
            on_v_model=lambda k: change(slider, slider.stops[k]) if k != slider.nearest(value) else None,
            max=len(slider.stops) - 1,
            hide_details=True,
        )
        solara.InputFloat(slider.name, value, lambda v: change(slider, v), dense=True, style="max-width: 110px")


@solara.component
def _Invaders(watch: Watch, names: list[str]) -> None:
    species, count, mean = (
        solara.use_reactive(names[-1]),
        solara.use_reactive(10),
        solara.use_reactive(cast("float | None", None)),
    )
    with solara.Row(style={"align-items": "center", "flex-wrap": "wrap"}):
        solara.Button("Add invaders", lambda: watch.add_invaders(count.value, species.value, mean.value))
        solara.Select("Species", names, species, dense=True, style="max-width: 170px")
        solara.InputInt("Individuals", count, dense=True, style="max-width: 110px")
        solara.InputFloat("Mean trait (optional)", mean, optional=True, dense=True, style="max-width: 170px")
        solara.Switch(label="Colour by trait", value=watch.by_trait, on_value=watch.colour_by_trait)


@solara.component
def _Shown(frame: Frame, unread: str) -> None:
    with solara.Column(gap="4px"):
        solara.Text(frame.status, classes=["status"], style={"font-weight": "bold"})
        for kind, text in (
            (solara.Error, unread or frame.problem),
            (solara.Info, frame.busy),
            (solara.Warning, frame.no_limit),
        ):
            if text:
                kind(text, dense=True)
        if frame.image:
            solara.Image(frame.image, width="100%", classes=["board"]).key("board")
        if frame.news:
            solara.Info(frame.news, dense=True).key("news")


@solara.component
def Page(first: Choice) -> None:
    frame, choice, unread = solara.use_reactive(Frame()), solara.use_reactive(first), solara.use_reactive("")
    own = solara.use_reactive({first.name: first.base})
    watch = solara.use_memo(lambda: Watch(frame.set), [])

    def restart(catch_up: bool = False) -> None:
        threading.Thread(target=watch.restart, args=(watch.ask(), choice.value.model, catch_up), daemon=True).start()

    def change(slider: Slider, value: float) -> None:
        choice.set(replace(choice.value, changes=choice.value.changes | {slider: value}))
        unread.set("")
        restart(catch_up=True)

    def pick(name: str) -> None:
        try:
            found = Choice.of(name, own.value.get(name) or load(name))
        except EcolimitError as error:
            unread.set(str(error))
            return
        unread.set("")
        choice.set(found)
        restart()

    def read(path: str) -> None:
        if not path.strip():
            return
        own.set({name: model for name, model in own.value.items() if name != path.strip()})
        pick(path.strip())
        if not unread.value:
            own.set(own.value | {choice.value.name: choice.value.base})

    def begin() -> Callable[[], None]:
        restart()
        return watch.close

    solara.use_effect(begin, [])
    # With new functions, each frame would draw the fields again, and wipe what is being typed in them.
    on_change, on_path = solara.use_memo(lambda: (change, read), [])
    stage, arguments = solara.use_memo(lambda: (Stage(watch), {"watch": watch, "reset": restart}), [])
    current = choice.value
    solara.Title("ecolimit")
    solara.Style(WITHOUT_MESA_PARAMETERS)
    SolaraViz(stage, model_params=arguments, name="ecolimit", play_interval=20)
    with solara.Row(style={"flex-wrap": "wrap", "align-items": "flex-start", "padding": "8px"}):
        with solara.Column(gap="0px", style={"width": "290px"}):
            solara.Select(
                "Scenario", list(dict.fromkeys([*own.value, *built_in()])), current.name, pick, classes=["scenario"]
            )
            solara.InputText("Or the path of your file", on_value=on_path, dense=True)
            for slider in current.sliders:
                _Setting(slider, current.value(slider), on_change).key(f"{current.name} {slider.of_run} {slider.name}")
            try:
                solara.FileDownload(current.model().to_toml().encode(), "scenario.toml", "Save as a scenario file")
            except InputError:
                solara.Button("Save as a scenario file", disabled=True)
        with solara.Column(gap="4px", style={"flex": "1 1 600px", "max-width": "1100px"}):
            solara.Text(current.base.title, style={"font-size": "1.2em"})
            _Shown(frame.value, unread.value)
            _Invaders(watch, watch.model.species if watch.model else current.species).key(current.name)


def view(scenario: Scenario = "logistic-selection", /) -> Any:
    """The page of `ecolimit view`, to show in a Jupyter notebook."""
    first = Choice.of("your model" if isinstance(scenario, Model) else str(scenario), load(scenario))
    return solara.AppLayout(children=[Page(first)], sidebar_open=True)
