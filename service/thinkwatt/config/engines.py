"""The keys of a `[[models]]` table that say how the model is served."""

from math import inf
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from thinkwatt.config.table import Name, Table
from thinkwatt.routing.engines import BY_LEVEL, BY_TOKENS, Engine
from thinkwatt.routing.laws import MAX_TOKENS
from thinkwatt_client.engines import ENGINES

_ANSWER_TOKENS = 1024

Budget = Annotated[int, Field(ge=1, le=MAX_TOKENS)]
if TYPE_CHECKING:
    EngineName = str
else:
    EngineName = Literal[*ENGINES]


class EngineKeys(Table):
    engine: EngineName = "generic"
    answer_tokens: Annotated[int, Field(ge=0, le=10**7)] | None = None
    min_token_budget: Budget | None = None
    max_token_budget: Budget = MAX_TOKENS
    effort_levels: Annotated[dict[Name, Annotated[Budget, Field(strict=True)]], Field(max_length=32)] = {}

    @model_validator(mode="before")
    @classmethod
    def _with_the_engines_ceiling(cls, keys: object) -> object:
        if not isinstance(keys, dict) or keys.get("effort_levels"):
            return keys
        rules = ENGINES.get(str(keys.get("engine")))
        most = rules.budgets_of(str(keys.get("name"))).most if rules else inf
        return keys if most == inf else {"max_token_budget": most, **keys}

    @model_validator(mode="after")
    def _suits_the_engine(self) -> Self:
        name, levels, least = self.engine, self.effort_levels, self.min_token_budget
        if levels and name not in BY_LEVEL:
            raise ValueError(
                f"engine {name!r} takes no effort_levels; those that do are {', '.join(BY_LEVEL)}"
            )
        if not levels and name not in BY_TOKENS:
            raise ValueError(
                f"engine {name!r} takes only effort levels; say how many tokens each stands for, "
                "such as effort_levels = { low = 2000, medium = 8000, high = 24000 }"
            )
        if len(set(levels.values())) < len(levels):
            raise ValueError("each of effort_levels needs a number of tokens of its own")
        if levels and least:
            raise ValueError("give effort_levels or min_token_budget, not both")
        if least and least < (floor := ENGINES[name].budgets[""].least):
            raise ValueError(f"min_token_budget must be {floor} or more for engine {name!r}")
        if name != "generic" and self.answer_tokens == 0:
            raise ValueError(f"answer_tokens must be 1 or more, or engine {name!r} stops before it answers")
        return self

    @model_validator(mode="after")
    def _takes_some_budget(self) -> Self:
        most = self.max_token_budget
        if (engine := self.build_engine()).budget_at_most(most) is None:
            least = engine.budget_at_least(1)
            raise ValueError(
                f"max_token_budget is {most}, but the least budget that the engine takes is {least}"
            )
        return self

    def build_engine(self) -> Engine:
        name, room = self.engine, self.answer_tokens
        if room is None:
            room = 0 if name == "generic" else _ANSWER_TOKENS
        least = self.min_token_budget or ENGINES[name].budgets[""].least
        levels = tuple(sorted((tokens, level) for level, tokens in self.effort_levels.items()))
        return Engine(name, room, 0 if levels else least, levels)
