"""What a GPU server draws, and how it slows, as its batch grows."""

from msgspec import Struct
from msgspec.structs import replace

from thinkwatt.routing.cost import Cost


class Batching(Struct, frozen=True):
    """With n tasks running, each gets a token every a + b·n seconds.

    `cost` is the site file's: its `seconds_per_token` is a, and its joules come on top of the server's
    busy power. `busy_w` and `full_batch` are those of the model's thriftiest server, and `largest_batch`
    is the most that any of its servers runs.
    """

    cost: Cost
    seconds_per_token_per_task: float
    busy_w: float
    full_batch: int
    largest_batch: int

    def seconds_per_token(self, batch: float) -> float:
        return self.cost.seconds_per_token + self.seconds_per_token_per_task * batch

    def at_pace(self, seconds_per_token: float) -> Cost:
        return replace(self.cost, seconds_per_token=seconds_per_token)

    def best_case(self) -> Cost:
        """The time of a task that runs alone, and the energy of one that shares a full batch.

        No placement beats either, so this is what routing tests feasibility by, and ranks by.
        """
        cost, share_w = self.cost, self.busy_w / self.full_batch
        return replace(
            cost,
            seconds_per_token=self.seconds_per_token(1),
            joules_per_token=cost.joules_per_token + share_w * self.seconds_per_token(self.full_batch),
            joules_per_token2=cost.joules_per_token2 + share_w * cost.seconds_per_token2,
            joules_per_prompt_token=cost.joules_per_prompt_token + share_w * cost.seconds_per_prompt_token,
        )
