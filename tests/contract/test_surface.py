import json
from copy import deepcopy

import pytest

from tests.contract.surface import HERE, names, served

RECORDED = json.loads((HERE / "openapi.json").read_text("utf-8"))
PROSE = {"title", "description", "summary", "examples", "tags", "info"}
LOOSER = dict.fromkeys(("maximum", "exclusiveMaximum", "maxLength", "maxItems"), 1) | dict.fromkeys(
    ("minimum", "exclusiveMinimum", "minLength", "minItems"), -1
)


def breaks(old, new, path=()):
    """Where the new spec would fail a program written against the old one."""
    key, of_request = path[-1] if path else "", any(part.endswith("Request") for part in path)
    if isinstance(old, dict) and isinstance(new, dict):
        if of_request and key != "properties":
            yield from (
                (*path, added) for added in (new.keys() - old.keys()) & {*LOOSER, "required", "pattern"}
            )
        for name in old.keys() if key == "properties" else old.keys() - PROSE:
            yield from breaks(old[name], new.get(name), (*path, name))
    elif key == "required" and isinstance(old, list):
        fewer, more = (new or [], old) if of_request else (old, new or [])
        yield from ((*path, name) for name in set(fewer) - set(more))
    elif isinstance(old, list) and isinstance(new, list):
        yield from (path for each in old if all(any(breaks(each, other, (*path, ""))) for other in new))
        yield from (path for each in new[len(old) :] if key == "parameters" and each["required"])
    elif old != new and not (key in LOOSER and (new is None or (new - old) * LOOSER[key] > 0)):
        yield path


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    return served(tmp_path_factory.mktemp("service"))


def test_the_api_keeps_all_that_its_recorded_spec_offers(now):
    assert list(breaks(RECORDED, now[0])) == []


@pytest.mark.parametrize("later", sorted(HERE.glob("openapi-*.json")), ids=lambda path: path.name)
def test_the_api_keeps_all_that_later_specs_added(now, later):
    assert list(breaks(json.loads(later.read_text("utf-8")), now[0])) == []


def test_metrics_keep_their_names_types_and_labels(now):
    assert set((HERE / "metrics.txt").read_text().splitlines()) - set(now[1]) == set()


def test_flags_site_file_keys_error_codes_and_the_client_keep_their_names():
    assert set((HERE / "names.txt").read_text().splitlines()) - set(names()) == set()


@pytest.mark.parametrize(
    ("change", "is_break"),
    [
        (lambda paths, schemas: paths.pop("/v1/quote"), True),
        (lambda paths, schemas: schemas["Decision"]["properties"].pop("tau_slots"), True),
        (lambda paths, schemas: schemas["Decision"]["required"].remove("model"), True),
        (lambda paths, schemas: schemas["TaskRequest"]["required"].append("id"), True),
        (lambda paths, schemas: schemas["TaskRequest"]["properties"]["deadline_s"].update(maximum=9), True),
        (lambda paths, schemas: schemas["BatchRequest"]["properties"]["tasks"].update(minItems=1), True),
        (lambda paths, schemas: schemas["BatchRequest"]["properties"]["tasks"].update(maxItems=10**6), False),
        (lambda paths, schemas: schemas["Decision"]["properties"].update(more={"type": "string"}), False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(change, is_break):
    changed = deepcopy(RECORDED)
    change(changed["paths"], changed["components"]["schemas"])
    assert any(breaks(RECORDED, changed)) is is_break
