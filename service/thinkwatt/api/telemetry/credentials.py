"""A source's secrets. Files are read at each connection, so they can be rotated."""

import ssl
from pathlib import Path

from pydantic import SecretStr

from thinkwatt.api.telemetry.failures import Failure
from thinkwatt.config.sources import SourceTable

_MAX_BYTES = 16_384


def secret(given: SecretStr | None, path: Path | None) -> str | None:
    if path is None:
        return None if given is None else given.get_secret_value()
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
        if len(raw) > _MAX_BYTES:
            raise Failure("denied", f"{path} holds more than {_MAX_BYTES} bytes, so it is no secret")
        return raw.decode("utf-8-sig").strip("\r\n")
    except OSError as error:
        raise Failure("denied", f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise Failure("denied", f"{path} is not UTF-8 text") from None


def tls_context(source: SourceTable) -> ssl.SSLContext:
    """It checks the server's certificate and name, against `ca_file` or else the system's authorities."""
    try:
        return ssl.create_default_context(cafile=source.ca_file)
    except OSError as error:
        raise Failure("denied", f"cannot use ca_file {source.ca_file}: {error.strerror}") from None
