"""One run of a method on a formulation, in plain torch."""

import torch
from torch import Tensor

from ..core.tensor_tuples import Point, Scalar
from ..solvers.methods import Method
from ..solvers.step import State, init, propose, step, with_objective
from .formulation import Formulation, Tuning


class Stepper:
    """The plain step. `x` and `dual` are where it starts, in the problem's units."""

    def __init__(
        self, form: Formulation, method: str | Method, x: Tensor, dual: Tensor | None, tuning: Tuning
    ) -> None:
        self.form, self.method = form, form.method(method)
        self._tune(tuning)
        self.state: State = init(self._splitting, self.method, form.start(x, dual))

    @property
    def estimate(self) -> Point:
        """The result so far. A fused stepper overwrites it as it goes on."""
        return self.state.estimate

    def advance(self, count: int, tuning: Tuning | None = None) -> None:
        if tuning is not None and tuning is not self._tuning:
            self._retune(tuning)
        self._take_steps(count)

    def foresee(self) -> State:
        """On the smooth route, the next state if its step is accepted. That takes no evaluation."""
        trial = propose(self._splitting, self.method, self.state)
        self.state = self.state._replace(trial=trial)
        return trial.hoped

    def settle(self) -> None:
        """Go on from the estimate. A relaxed point oscillates in a way that only its own metric ignores."""
        if self.method.is_stationary:
            self.state = self.state._replace(z=self.estimate)

    def image(self) -> Tensor:
        return self.form.image(self.estimate)

    def measure_fit(self) -> tuple[Tensor, Tensor, Scalar]:
        """The estimate's image, which the next step may overwrite, and `Formulation.fit` there."""
        x = self.image()
        with torch.no_grad():
            return x, *self.form.fit(self.estimate, x)

    def measure_regularizer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The regulariser at the image `x`, and its Fenchel-Young gap with the estimate's dual variable."""
        return self.form.penalty(self.estimate, x)

    def _take_steps(self, count: int) -> None:
        for _ in range(count):
            self.state = step(self._splitting, self.method, self.state)

    def _tune(self, tuning: Tuning) -> None:
        self._tuning, self._splitting = tuning, self.form.splitting(tuning)

    def _retune(self, tuning: Tuning) -> None:
        self._tune(tuning)
        self.state = with_objective(self._splitting, self.state)
