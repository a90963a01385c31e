import asyncio
import subprocess

import pytest

from tests.support.parts import free_port, program
from tests.support.redis import Redis
from thinkwatt.errors import Unavailable
from thinkwatt.store.redis_link import Link


@pytest.mark.parametrize(("named", "accepted"), [("IP:127.0.0.1", True), ("DNS:another.invalid", False)])
def test_a_trusted_certificate_must_also_name_the_host(tmp_path, named, accepted):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    command = [program("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"]
    command += ["-addext", f"subjectAltName={named}", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    tls = f"--tls-port {port} --tls-cert-file {certificate} --tls-key-file {key} --tls-auth-clients no"

    async def ping():
        link = Link(f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}")
        try:
            return await link.call("PING")
        finally:
            await link.close()

    with Redis(tmp_path / "redis", *tls.split()):
        if accepted:
            assert asyncio.run(ping()) == b"PONG"
        else:
            with pytest.raises(Unavailable, match="mismatch"):
                asyncio.run(ping())
