"""One visitor's run, its limit and its messages. Slow work is done in a thread, and newer settings overtake it."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ecolimit.visual.agents import MesaModel
from ecolimit.visual.board import Board
from ibm.model.errors import EcolimitError, listed
from ibm.model.resolve import resolve
from ibm.model.schema import Model
from meanfield import limits

SETTLING = 0.25  # seconds without a change, after which a slider is taken to have stopped
MAX_PROFILES = 200
PREPARING = "Preparing the run. The first of its kind is compiled, which takes up to half a minute."


@dataclass(frozen=True)
class Frame:
    """What the page shows."""

    image: bytes = b""
    status: str = ""
    busy: str = PREPARING
    news: str = ""
    problem: str = ""
    no_limit: str = ""


class Watch:
    def __init__(self, show: Callable[[Frame], None]) -> None:
        self._show, self.frame, self.by_trait, self.closed = show, Frame(), False, False
        self.model: MesaModel | None = None
        self._board: Board | None = None
        self._lock, self._solving, self._request = threading.RLock(), threading.Lock(), 0
        self._solved: tuple[Model, str, xr.Dataset] | None = None

    def _say(self, **changes: Any) -> None:
        self.frame = replace(self.frame, **changes)

    def _draw(self) -> None:
        if self.model and self._board:
            status = f"t = {self.model.t:g}: {self.model.count:,} individuals"
            self._say(image=self._board.png(self.by_trait), status=status)

    def ask(self) -> int:
        """Announce a restart, which voids any that is under way."""
        self._request += 1
        return self._request

    def close(self) -> None:
        self.closed = True
        self.ask()

    def restart(self, request: int, settings: Callable[[], Model], catch_up: bool) -> None:
        """With `catch_up`, run on to the time that the last run had reached."""
        until = self.model.t if catch_up and self.model else 0.0
        self._say(busy=PREPARING, news="", problem="", no_limit="")
        self._show(self.frame)
        time.sleep(SETTLING)
        try:
            if request == self._request and self._start(request, model := settings(), until):
                self._show(self.frame)
                self._add_limit(request, model)
        except (EcolimitError, MemoryError) as error:
            if request == self._request:
                with self._lock:
                    self.model = None
                    self._say(busy="", problem=str(error) or "Out of memory. Lower the size.")
        self._show(self.frame)

    def _start(self, request: int, settings: Model, until: float) -> bool:
        model = MesaModel(settings, seed=settings.run.seed, max_agents=0)
        board = Board(model)
        while model.t < until and model.running and request == self._request:
            model.step()
            board.note()
        with self._lock:
            if request == self._request:
                self.model, self._board = model, board
                self._say(busy="Solving the limit. The individuals can run meanwhile.", news=self._news())
                self._draw()
        return request == self._request

    def _add_limit(self, request: int, model: Model) -> None:
        records = int(np.ceil(model.run.time / model.run.record_every)) + 1
        same = model.changed(size=1, seed=0, snapshots=min(records, MAX_PROFILES))
        problem = ""
        with self._solving:
            try:
                if request == self._request and (not self._solved or self._solved[0] != same):
                    name = limits.exact_limit(community := resolve(same))
                    self._solved = same, name, limits.solve(community, same.run, name)
            except EcolimitError as error:
                problem = f"There is no limit to show: {error}"
            solved = self._solved
        with self._lock:
            if request == self._request and self._board:
                if solved and not problem:
                    self._board.limit = solved[1:]
                self._say(busy="", no_limit=problem)
                self._draw()

    def _news(self) -> str:
        assert self.model and self._board
        if not self.model.count and not self.model.running:
            return f"Everyone has died out, by t = {self.model.t:g}. Add invaders, reset, or change a setting."
        lost = self._board.lost()
        news = [f"{listed(lost[:5] + [f'{len(lost) - 5} more'] * (len(lost) > 5))} died out."] * bool(lost)
        return " ".join(news + ["The run has reached its end. Reset, or raise the time."] * (not self.model.running))

    def _act(self, action: Callable[[MesaModel, Board], None]) -> None:
        with self._lock:
            if self.model and self._board and self.frame.busy != PREPARING:
                try:
                    action(self.model, self._board)
                    self._draw()
                except EcolimitError as error:
                    self._say(problem=str(error))
        self._show(self.frame)

    def step(self) -> bool:
        """False if there is no step to take."""

        def advance(model: MesaModel, board: Board) -> None:
            if model.running:
                model.step()
                board.note()
                self._say(news=self._news(), problem="")

        model = self.model
        if ready := bool(model and model.running and self.frame.busy != PREPARING):
            self._act(advance)
        return ready

    def add_invaders(self, count: int, species: str, mean: float | None) -> None:
        def add(model: MesaModel, board: Board) -> None:
            model.add_invaders(count, species, mean)
            board.note(invasion=True)
            news = f"Added {count:,} of {species} at t = {model.t:g}. The limit goes on without them."
            self._say(news=news, problem="")

        self._act(add)

    def colour_by_trait(self, wanted: bool) -> None:
        self.by_trait = wanted
        self._act(lambda *_: None)
