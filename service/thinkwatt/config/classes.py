"""The site file's `[[task_classes]]` tables."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from thinkwatt.config.table import Name, NonNegative, Table, require_distinct
from thinkwatt.routing.catalog import Curve, TaskClass, Theta
from thinkwatt.routing.laws import MAX_TOKENS

Ease = Annotated[float, Field(ge=0, le=1e15)]
Skills = Annotated[int, Field(ge=1, le=10**9)]


class ThetaTable(Table):
    ease: Ease
    skills: Skills


class CurveTable(Table):
    model: Name
    samples: Annotated[int, Field(ge=0)]
    budgets: Annotated[list[Annotated[int, Field(ge=1, le=MAX_TOKENS)]], Field(min_length=1)]
    success: list[Annotated[float, Field(ge=0, lt=1)]]
    expected_tokens: list[NonNegative]
    tokens_sd: list[NonNegative] | None = None

    @model_validator(mode="after")
    def _is_a_curve(self) -> Self:
        for key in ("success", "expected_tokens", "tokens_sd"):
            values = getattr(self, key)
            if values is not None and len(values) != len(self.budgets):
                raise ValueError(f"{key} needs one value for each of the {len(self.budgets)} budgets")
        if any(low >= high for low, high in pairwise(self.budgets)):
            raise ValueError("budgets must rise")
        if any(low > high for low, high in pairwise(self.success)):
            raise ValueError("success must not fall as the budget rises")
        return self

    def build(self) -> Curve:
        deviations = self.tokens_sd or [0.0] * len(self.budgets)
        return Curve(
            tuple(self.budgets),
            tuple(self.success),
            tuple(self.expected_tokens),
            tuple(deviations),
            self.samples,
        )


class ClassTable(Table):
    name: Name
    theta: ThetaTable | None = None
    curves: list[CurveTable] = []

    @model_validator(mode="after")
    def _has_one_basis(self) -> Self:
        if (self.theta is None) == (not self.curves):
            raise ValueError("give either theta or curves")
        require_distinct("the curve of model", (curve.model for curve in self.curves))
        return self

    def build(self) -> TaskClass:
        theta = Theta(self.theta.ease, self.theta.skills) if self.theta else None
        return TaskClass(self.name, theta, {curve.model: curve.build() for curve in self.curves})
