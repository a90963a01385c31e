import re
import subprocess
import sys

import pytest

from tests.support.parts import free_port, program
from tests.support.redis import Redis

# In a process of its own, since a TLS connection may still be closing when its event loop ends.
PING = """
import asyncio, sys
from thinkwatt.store.redis_link import Link
print(asyncio.run(Link(sys.argv[1]).call("PING")).decode())
"""


@pytest.mark.parametrize(("named", "accepted"), [("IP:127.0.0.1", True), ("DNS:another.invalid", False)])
def test_a_trusted_certificate_must_also_name_the_host(tmp_path, named, accepted):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "cert.pem", free_port()
    command = [program("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"]
    command += ["-addext", f"subjectAltName={named}", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    tls = f"--tls-port {port} --tls-cert-file {certificate} --tls-key-file {key} --tls-auth-clients no"

    url = f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}"
    with Redis(tmp_path / "redis", *tls.split()):
        done = subprocess.run([sys.executable, "-c", PING, url], capture_output=True, text=True)
    assert done.stdout == ("PONG\n" if accepted else "")
    assert accepted or re.search("Unavailable: .*mismatch", done.stderr), done.stderr
