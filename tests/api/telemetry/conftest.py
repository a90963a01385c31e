import subprocess

import pytest

from tests.support.parts import program


@pytest.fixture
def certificate(tmp_path):
    """The paths of a self-signed certificate for 127.0.0.1, and of its key."""
    paths = str(tmp_path / "server.crt"), str(tmp_path / "server.key")
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", paths[0], "-keyout", paths[1]]
    subprocess.run([program("openssl"), *command.split(), *names], check=True, capture_output=True)
    return paths
