"""The keys of a `[[models]]` table that say how the model is served."""

from typing import Annotated

from pydantic import Field

from thinkwatt.config.table import Table
from thinkwatt.routing.engines import Engine


class EngineKeys(Table):
    answer_tokens: Annotated[int, Field(ge=0, le=10**7)] = 0

    def build_engine(self) -> Engine:
        return Engine("generic", self.answer_tokens)
