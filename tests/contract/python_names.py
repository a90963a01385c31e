"""The public functions and classes of every module, with their parameters in order.

`python -m tests.contract.python_names` adds those of this tree to the record, at a release.
"""

import importlib
import inspect
import pkgutil
from pathlib import Path

RECORD = Path(__file__).parent / "python_names.txt"
PACKAGES = ("thinkwatt", "thinkwatt_client", "thinkwatt_loadgen")
# The first runs the command, and the second needs the LiteLLM proxy.
NOT_IMPORTABLE_HERE = ("thinkwatt.__main__", "thinkwatt_client.litellm")


def parameters(target):
    """Those that a caller must give are marked with `!`, and those given only by name with `*`."""
    try:
        found = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (each.kind is each.KEYWORD_ONLY) + each.name + "!" * (each.default is each.empty)
        for each in found
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def lines():
    for package in map(importlib.import_module, PACKAGES):
        for info in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if info.name in NOT_IMPORTABLE_HERE:
                continue
            yield info.name
            for name, value in vars(importlib.import_module(info.name)).items():
                if callable(value) and name[0] != "_" and getattr(value, "__module__", None) == info.name:
                    yield " ".join([f"{info.name}:{name}", *parameters(value)])
                    for member, method in vars(value).items() if inspect.isclass(value) else ():
                        if member[0] != "_" and isinstance(method, property | classmethod | type(lines)):
                            yield " ".join(
                                [f"{info.name}:{name}.{member}", *parameters(getattr(value, member))]
                            )


if __name__ == "__main__":
    recorded = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *lines()})) + "\n")
