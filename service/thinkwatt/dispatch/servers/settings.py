"""A server as the site file describes it."""

from msgspec import Struct


class ServerSettings(Struct, frozen=True):
    """The figures for a token are its model's. With no `off_w`, it is never switched off."""

    name: str
    model: str
    max_concurrent: int
    busy_w: float
    idle_w: float
    seconds_per_token: float
    seconds_per_token_per_task: float
    joules_per_token: float
    off_w: float | None = None
    wake_s: float = 0.0
    health_checked: bool = False

    @property
    def extra_w(self) -> float:
        """What running anything at all adds to the idle draw."""
        return self.busy_w - self.idle_w

    def tokens_per_s(self, batch: int) -> float:
        """For each task of the batch: 1 / (a + b·n)."""
        return 1.0 / (self.seconds_per_token + self.seconds_per_token_per_task * batch)

    def token_w(self, batch: int) -> float:
        """The draw of a batch's tokens, on top of `busy_w`."""
        return self.joules_per_token * batch * self.tokens_per_s(batch)

    def full_batch_j_per_token(self) -> float:
        """Above the idle draw."""
        return self.joules_per_token + self.extra_w / (
            self.max_concurrent * self.tokens_per_s(self.max_concurrent)
        )
