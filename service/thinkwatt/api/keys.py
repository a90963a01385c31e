"""Who may do what."""

from collections.abc import Collection
from hashlib import sha256
from typing import Literal

from thinkwatt.config.site_file import KeysTable
from thinkwatt.errors import Refusal

Role = Literal["gateway", "telemetry", "read"]

GATEWAY: tuple[Role, ...] = ("gateway",)
TELEMETRY: tuple[Role, ...] = ("telemetry",)
READ: tuple[Role, ...] = ("read", "gateway")
ANYONE: tuple[Role, ...] = ()


class Keys:
    """Keys are looked up by digest, so the time that a lookup takes says nothing about them."""

    def __init__(self, table: KeysTable) -> None:
        self._roles: dict[bytes, set[str]] = {}
        for role, keys in table:
            for key in keys:
                self._roles.setdefault(sha256(key.get_secret_value().encode()).digest(), set()).add(role)

    def __bool__(self) -> bool:
        return bool(self._roles)

    def check(self, authorization: bytes, allowed: Collection[Role]) -> None:
        scheme, _, key = authorization.partition(b" ")
        roles = self._roles.get(sha256(key.strip()).digest()) if scheme.lower() == b"bearer" else None
        if roles is None:
            raise Refusal("unauthorized", "send a key of this site as `Authorization: Bearer KEY`")
        if roles.isdisjoint(allowed):
            raise Refusal("forbidden", f"this needs a {' or '.join(allowed)} key")
