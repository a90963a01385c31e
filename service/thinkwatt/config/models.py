"""The site file's `[[models]]`, `[hardware]` and `[scaling]` tables."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from thinkwatt.config.engines import EngineKeys
from thinkwatt.config.servers import ServerTable, batching_on
from thinkwatt.config.table import Name, NonNegative, Positive, Table
from thinkwatt.routing.catalog import Model
from thinkwatt.routing.cost import Cost, Hardware, shape_cost
from thinkwatt.routing.laws import MAX_TOKENS, Laws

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
    seconds_per_token_per_task: NonNegative | None = None
    max_concurrent: Annotated[int, Field(ge=1, le=10**6)] | None = None
    context_tokens: Annotated[int, Field(ge=1, le=MAX_TOKENS)] | None = None
    inputs: Annotated[list[Name], Field(min_length=1, max_length=16)] | None = None

    @model_validator(mode="after")
    def _has_a_cost(self) -> Self:
        self._cost(Hardware())
        return self

    def build(self, hardware: Hardware, laws: Laws, servers: Sequence[ServerTable] = ()) -> Model:
        cost = self._cost(hardware)
        batching = batching_on(servers, cost, self.seconds_per_token_per_task or 0.0) if servers else None
        return Model(
            name=self.name,
            cost=batching.best_case() if batching else cost,
            loss=laws.loss(self.parameters) if self.loss is None and self.parameters else self.loss,
            engine=self.build_engine(),
            max_token_budget=self.max_token_budget,
            max_concurrent=None if servers else self.max_concurrent,
            batching=batching,
            context_tokens=self.context_tokens,
            inputs=None if self.inputs is None else tuple(self.inputs),
        )

    def check_servers(self, servers: Sequence[ServerTable]) -> None:
        places = sum(server.max_concurrent for server in servers)
        if self.seconds_per_token_per_task and not servers:
            raise ValueError(
                f"model {self.name!r} has seconds_per_token_per_task, so it needs [[servers]] to batch on"
            )
        if (self.max_concurrent or places) < places:
            raise ValueError(
                f"model {self.name!r} has max_concurrent = {self.max_concurrent}, but its servers have "
                f"{places} places; with servers, set max_concurrent on them alone"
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
