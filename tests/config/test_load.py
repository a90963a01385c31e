import re

import pytest

from tests.support.core import round_site
from tests.support.parts import ROOT
from thinkwatt.config.load import load_site_file
from thinkwatt.config.models import HardwareTable, ModelTable, ScalingTable
from thinkwatt.config.site_file import SiteTable
from thinkwatt.errors import InputError


def load(tmp_path, content, **environ):
    path = tmp_path / "site.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_site_file(path, environ)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_file_loads_however_an_editor_saved_it(tmp_path, encoding, line_end):
    text = round_site("base_load_w = 40 # für den Lüfter").replace("\n", line_end)
    assert load(tmp_path, text.encode(encoding)).site.base_load_w == 40


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            "[site]\nbatery_capacity_j = 1",
            "unknown key 'batery_capacity_j'; the keys are .*battery_capacity_j",
        ),
        ("[site]\ncharge_efficiency = 90", "site.charge_efficiency: .*less than or equal to 1"),
        ("[site]\nbase_load_w = nan", "site.base_load_w: .*finite"),
        ("[site]\nbase_load_w = true", "base_load_w cannot be true"),
        ('[site]\npolicy = "eager"', "site.policy: .*surplus.*myopic"),
        ("[site]\nbattery_capacity_j = 1\nbattery_initial_j = 2", "battery_initial_j must be at most"),
        ('[site]\ndefault_task_class = "x"', "default_task_class"),
        ('[[models]]\nname = "m"\nparameters = 1e9', r"models\[0\]: .*layers and attention_dim"),
        ('[[models]]\nname = "m"\njoules_per_token = 1', "seconds_per_token"),
        (round_site().replace('name = "large"', 'name = "small"'), "'small' appears 2 times"),
        (round_site().replace('model = "large"', 'model = "huge"'), "curve for 'huge'"),
        (round_site().replace("[0.95]", "[0.9, 0.95]"), r"curves\[1\]: success needs one value"),
        ("version = 2", "version: "),
        ("[site", "not valid TOML.*line 1|not valid TOML.*end of document"),
        (b"# f\xfcr\n", "line 1 is not UTF-8"),
    ],
)
def test_a_bad_file_names_the_key_and_what_is_allowed(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, text)


def test_variables_override_the_file(tmp_path):
    file = load(
        tmp_path,
        "[site]\nbase_load_w = 1\nslot_s = 2",
        THINKWATT_BASE_LOAD_W="5",
        THINKWATT_HARDWARE_FLOPS_PER_S="1e14",
        THINKWATT_KEYS_READ="first-key, second-key",
        THINKWATT_MODELS='[{"name": "m", "joules_per_token": 1, "seconds_per_token": 2}]',
    )
    assert (file.site.base_load_w, file.site.slot_s, file.hardware.flops_per_s) == (5, 2, 1e14)
    assert [key.get_secret_value() for key in file.keys.read] == ["first-key", "second-key"]
    assert [model.name for model in file.models] == ["m"]


def test_a_bad_variable_is_named_and_a_key_is_never_echoed(tmp_path):
    with pytest.raises(InputError, match="THINKWATT_KEYS_GATEWAY") as caught:
        load(tmp_path, "", THINKWATT_KEYS_GATEWAY="hush")
    assert "hush" not in str(caught.value)


def test_an_infinite_capacity_is_an_unbounded_battery(tmp_path):
    assert load(tmp_path, "[site]\nbattery_capacity_j = inf").site.battery_capacity_j is None


@pytest.mark.parametrize("table", [SiteTable, ModelTable, HardwareTable, ScalingTable])
def test_the_manual_lists_every_key(table):
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "site-file.md").read_text()))
    assert set(table.model_fields) <= listed


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('[site]\nname = "Zürich Süd"', "site.name: use 1 to 64 letters without accents"),
        ('[[signals]]\npreset = "awattar"\nregion = "de/x"', "region: use 1 to 100 letters"),
        ('[[signals]]\nsignal = "price"\ncurrency = "€"\ntariff = [{value = 1}]', "such as EUR"),
        ('[[signals]]\nsignal = "price"\ntariff = [{start = "6pm", value = 1}]', 'from "00:00" to "24:00"'),
    ],
)
def test_a_wrong_form_is_explained_in_words(tmp_path, text, said):
    (tmp_path / "site.toml").write_text(text, "utf-8")
    with pytest.raises(InputError, match=said) as refusal:
        load_site_file(tmp_path / "site.toml", {})
    assert "^" not in str(refusal.value)
