"""The site file's `[[models]]`, `[hardware]` and `[scaling]` tables."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from thinkwatt.config.engines import EngineKeys
from thinkwatt.config.table import Name, NonNegative, Positive, Table
from thinkwatt.routing.catalog import Model
from thinkwatt.routing.cost import Cost, Hardware, shape_cost
from thinkwatt.routing.laws import Laws

_HARDWARE, _LAWS = Hardware(), Laws()


class HardwareTable(Table):
    joules_per_parameter: Positive = _HARDWARE.joules_per_parameter
    joules_per_flop: Positive = _HARDWARE.joules_per_flop
    parameters_per_s: Positive = _HARDWARE.parameters_per_s
    flops_per_s: Positive = _HARDWARE.flops_per_s


class ScalingTable(Table):
    irreducible_loss: NonNegative = _LAWS.irreducible_loss
    loss_scale: NonNegative = _LAWS.loss_scale
    loss_exponent: Annotated[float, Field(gt=0, le=10)] = _LAWS.loss_exponent
    steepness: Positive = _LAWS.steepness
    tokens_per_attempt: Annotated[int, Field(ge=1, le=100_000)] = _LAWS.tokens_per_attempt


class ModelTable(EngineKeys):
    name: Name
    parameters: Annotated[float, Field(ge=1, le=1e15)] | None = None
    layers: Annotated[int, Field(ge=1, le=10**6)] | None = None
    attention_dim: Annotated[int, Field(ge=1, le=10**9)] | None = None
    loss: NonNegative | None = None
    joules_per_token: NonNegative | None = None
    seconds_per_token: Positive | None = None
    joules_per_token2: NonNegative | None = None
    seconds_per_token2: NonNegative | None = None
    joules_per_prompt_token: NonNegative | None = None
    seconds_per_prompt_token: NonNegative | None = None
    max_concurrent: Annotated[int, Field(ge=1, le=10**6)] | None = None

    @model_validator(mode="after")
    def _has_a_cost(self) -> Self:
        self._cost(Hardware())
        return self

    def build(self, hardware: Hardware, laws: Laws) -> Model:
        loss = laws.loss(self.parameters) if self.loss is None and self.parameters else self.loss
        return Model(
            self.name,
            self._cost(hardware),
            loss,
            self.build_engine(),
            self.max_token_budget,
            self.max_concurrent,
        )

    def _cost(self, hardware: Hardware) -> Cost:
        measured = self.model_dump(include=set(Cost.__struct_fields__), exclude_none=True)
        if {"joules_per_token", "seconds_per_token"} <= measured.keys():
            return Cost(**measured)
        if not measured and self.parameters and self.layers and self.attention_dim:
            return shape_cost(self.parameters, self.layers, self.attention_dim, hardware)
        raise ValueError(
            "give either both of joules_per_token and seconds_per_token, "
            "or all of parameters, layers and attention_dim and no measured coefficient"
        )
