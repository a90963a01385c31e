"""The site file as a whole."""

from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from thinkwatt.config.classes import ClassTable
from thinkwatt.config.energy import EnergyKeys
from thinkwatt.config.models import HardwareTable, ModelTable, ScalingTable
from thinkwatt.config.servers import MAX_SERVERS, ServerTable
from thinkwatt.config.signals import SignalTable
from thinkwatt.config.sources import SourceTable
from thinkwatt.config.table import Name, NonNegative, Positive, Table, matching, require_distinct
from thinkwatt.dispatch.policies import POLICIES
from thinkwatt.energy.signals import Objective
from thinkwatt.errors import some_of
from thinkwatt.routing.catalog import PAPER_SHAPES, Catalog
from thinkwatt.routing.cost import Hardware
from thinkwatt.routing.laws import Laws

SITE_NAME_PATTERN = r"^[A-Za-z0-9_.-]{1,64}$"
_SiteName = Annotated[
    str,
    matching(
        SITE_NAME_PATTERN,
        "use 1 to 64 letters without accents, digits, dots, hyphens or underscores, and no spaces",
    ),
]
Secrets = list[Annotated[SecretStr, Field(min_length=8, max_length=512)]]


class SiteTable(EnergyKeys):
    name: _SiteName = "default"
    outlook_horizon_s: Annotated[float, Field(ge=1, le=1e8)] = 3600.0
    outlook_risk: Annotated[float, Field(ge=1e-4, le=0.5)] = 0.05
    dispatcher_latency_s: NonNegative = 0.0
    dispatcher_energy_j: NonNegative = 0.0
    default_task_class: Name | None = None
    classifier: Annotated[str, Field(min_length=1, max_length=4096)] | None = None
    policy: str = "surplus"
    minimize: Objective = "energy"
    release_interval_s: Annotated[float, Field(ge=0.1, le=3600)] = 5.0
    start_margin: Annotated[float, Field(ge=0, le=100)] = 0.1
    start_margin_s: NonNegative = 1.0
    urgent_share: Annotated[float, Field(ge=0, le=0.9)] = 0.125
    max_waiting: Annotated[int, Field(ge=0, le=10**7)] = 250_000
    max_unsettled: Annotated[int, Field(ge=1, le=10**7)] = 500_000
    settle_within_s: Positive = 3600.0
    retained_tasks: Annotated[int, Field(ge=1, le=10**7)] = 100_000
    learn: bool = True
    distrust_s: Positive = 86_400.0

    @field_validator("policy")
    @classmethod
    def _known_policy(cls, policy: str) -> str:
        if policy not in POLICIES:
            raise ValueError(f"there is no policy {policy!r}; the policies are {', '.join(POLICIES)}")
        return policy


class KeysTable(Table):
    gateway: Secrets = []
    telemetry: Secrets = []
    read: Secrets = []

    @field_validator("*", mode="before")
    @classmethod
    def _split(cls, keys: object) -> object:
        return [key.strip() for key in keys.split(",") if key.strip()] if isinstance(keys, str) else keys


def _paper_models() -> list[ModelTable]:
    return [
        ModelTable(name=name, parameters=parameters, layers=layers, attention_dim=attention_dim)
        for name, (parameters, layers, attention_dim) in PAPER_SHAPES.items()
    ]


class SiteFile(Table):
    version: Literal[1] = 1
    site: SiteTable = SiteTable()
    hardware: HardwareTable = HardwareTable()
    scaling: ScalingTable = ScalingTable()
    keys: KeysTable = KeysTable()
    models: list[ModelTable] = Field(default_factory=_paper_models, min_length=1, max_length=1000)
    servers: list[ServerTable] = Field(default=[], max_length=MAX_SERVERS)
    task_classes: list[ClassTable] = Field(default=[], max_length=10_000)
    sources: list[SourceTable] = Field(default=[], max_length=256)
    signals: list[SignalTable] = Field(default=[], max_length=2)

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        models = [model.name for model in self.models]
        classes = [each.name for each in self.task_classes]
        require_distinct("model", models)
        require_distinct("task class", classes)
        require_distinct("source", (source.name for source in self.sources))
        if len({each.signal for each in self.signals}) < len(self.signals):
            raise ValueError("signals: give at most one table for carbon, and one for price")
        for each in self.task_classes:
            for curve in each.curves:
                if curve.model not in models:
                    raise ValueError(
                        f"task class {each.name!r} has a curve for {curve.model!r}, "
                        f"but the models are {', '.join(models)}"
                    )
        if self.site.default_task_class not in (None, *classes):
            raise ValueError(f"site.default_task_class must be one of the task classes: {classes[:20]}")
        return self

    @model_validator(mode="after")
    def _servers_have_models(self) -> Self:
        require_distinct("server", (server.name for server in self.servers))
        models = [model.name for model in self.models]
        for server in self.servers:
            if server.model not in models:
                raise ValueError(
                    f"server {server.name!r} runs {server.model!r}, but the models are {some_of(models)}"
                )
        for model in self.models:
            model.check_servers(self.servers_of(model.name))
        return self

    def servers_of(self, model: str) -> list[ServerTable]:
        return [server for server in self.servers if server.model == model]

    def catalog(self) -> Catalog:
        hardware, laws = Hardware(**self.hardware.model_dump()), Laws(**self.scaling.model_dump())
        return Catalog(
            models={
                model.name: model.build(hardware, laws, self.servers_of(model.name)) for model in self.models
            },
            classes={each.name: each.build() for each in self.task_classes},
            default_class=self.site.default_task_class,
            laws=laws,
            slot_s=self.site.slot_s,
            dispatcher_latency_s=self.site.dispatcher_latency_s,
            dispatcher_energy_j=self.site.dispatcher_energy_j,
        )
