"""Writing sources into a site file, and watching what comes of them."""

import tomlkit

from tests.support.service import eventually


def site_with(sources, site=None, **shared):
    shared = {"kind": "power", "unit": "W"} | shared
    tables = [{"name": name} | shared | keys for name, keys in sources.items()]
    return tomlkit.dumps({"site": site or {}, "sources": tables})


def source(service, name):
    return next(each for each in service.get("/v1/status")["sources"] if each["name"] == name)


def await_power(service, name, power_w):
    eventually(lambda: source(service, name)["power_w"] == power_w, what=f"{power_w} W from {name}")


def failures(service, name, reason):
    return service.metric("collection_failures_total", source=name, reason=reason) or 0


def await_failure(service, name, reason, count=1):
    eventually(lambda: failures(service, name, reason) >= count, what=f"{name} to be {reason}")
