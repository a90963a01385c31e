"""The site's models and servers, as far as planning and an outage of the dispatcher need them."""

from msgspec import Struct

from thinkwatt.routing.cost import Cost

# For a model of which the site states no limit.
DEFAULT_CONCURRENCY = 32
# Work that no longer waits for the site's release leaves the rest of a model's places to other traffic.
_OWN_SHARE = 0.75


class Model(Cost, frozen=True, kw_only=True):
    name: str
    engine: str = ""
    seconds_per_token_per_task: float | None = None
    context_tokens: int | None = None
    max_concurrent: int | None = None
    time_factor: float = 1.0
    energy_factor: float = 1.0


class Server(Struct, frozen=True):
    name: str
    model: str
    max_concurrent: int
    url: str | None = None
    up: bool = True
    ready: bool = True
    busy_w: float = 0.0


# What is assumed of a model until the site has once been reached.
_UNKNOWN = Model(name="", joules_per_token=0.0, seconds_per_token=0.03)


class Catalog(Struct, frozen=True):
    """It has no models until the site has once been reached."""

    models: dict[str, Model] = {}
    servers: dict[str, list[Server]] = {}
    site: str = ""

    def context_tokens(self, model: str) -> int | None:
        return self.models.get(model, _UNKNOWN).context_tokens

    def places(self, model: str) -> int | None:
        """How many tasks the model can run at once, if the site limits that."""
        cap = self.models.get(model, _UNKNOWN).max_concurrent
        if not (servers := self.servers.get(model)):
            return cap
        places = sum(server.max_concurrent for server in [each for each in servers if each.up] or servers)
        return min(places, cap or places)

    def lanes(self, model: str, concurrency: int | None) -> int:
        """How many lines may run at once on a model without the site's release."""
        if (places := self.places(model)) is None:
            return concurrency or DEFAULT_CONCURRENCY
        return min(max(int(_OWN_SHARE * places), 1), concurrency or places)

    def seconds(self, model: str, tokens: int, prompt_tokens: int) -> float:
        """On a full server."""
        known = self.models.get(model, _UNKNOWN)
        batch = max((server.max_concurrent for server in self.servers.get(model, ())), default=1)
        crowding_s = (known.seconds_per_token_per_task or 0.0) * batch * tokens
        return (known.time_s(tokens, prompt_tokens) + crowding_s) * known.time_factor

    def joules(self, model: str, tokens: int, prompt_tokens: int) -> float | None:
        """Without the power of the server, which the tasks on it share."""
        known = self.models.get(model)
        return None if known is None else known.energy_j(tokens, prompt_tokens) * known.energy_factor
