"""Write the starter catalogs in deploy/catalogs/ from the public energy measurements."""

from pathlib import Path

from benchmarks.calibration_common import print_table
from benchmarks.public_data import data_file
from thinkwatt.lab.calibration.batch_logs import read_batches
from thinkwatt.lab.calibration.calibrate import calibrate
from thinkwatt.lab.calibration.columns import select
from thinkwatt.lab.calibration.report import COST_HEADER, cost_rows
from thinkwatt.lab.readers import read_table

FOLDER = Path(__file__).resolve().parents[1] / "deploy" / "catalogs"
_EDGE_RUNS = "energy/edgereasoning_r1_distill.csv"
_EDGE_MODELS = {
    "DeepSeek-R1-Distill-Qwen-1.5B": 1.5,
    "DeepSeek-R1-Distill-Llama-8B": 8.0,
    "DeepSeek-R1-Distill-Qwen-14B": 14.0,
}
_PLACEHOLDERS = "joules_per_token = 1\nseconds_per_token = 1\n"

_ACCURACY = """\
# Nothing here measures accuracy. A task given by theta gets the paper's law from `parameters`, which is
# an assumption. For promises that rest on your own logs, see docs/calibration.md.
"""
_EDGE_HEAD = f"""\
# Three DeepSeek-R1 distillations on an NVIDIA Jetson Orin.
#
# Fitted by `thinkwatt calibrate` to the runs published by EdgeReasoning (github.com/edge-inference/
# edgereasoning, commit e74ca1e, BSD-3-Clause). Joules are the GPU's alone. Seconds are for decoding, and
# leave out reading the prompt. No run was longer than 2,048 tokens: beyond that, costs are extrapolated.
#
{_ACCURACY}
version = 1
"""
_SERVER_HEAD = f"""\
# Reasoning models on NVIDIA {{gpu}} GPUs, with one server each.
#
# Fitted by `thinkwatt calibrate` to the GPQA runs of the ML.ENERGY Leaderboard v3 (github.com/ml-energy/
# leaderboard, commit 0cd52da; data under Apache-2.0), each model on the fewest GPUs that ran it at three
# batch sizes or more. Power is the GPUs' alone. The figures are averages over outputs of thousands of
# tokens, with no quadratic or prompt term on top. No batch under 8 was measured. Idle power was not measured
# either: that of an H100 is from github.com/8bitai/gpu-parking-tax.
#
# Every server listed here is booked as drawing power. Delete the models that you do not serve, with their
# servers, and copy a [[servers]] table for each further server that you run.
#
{_ACCURACY}
version = 1
"""


def _size_and_room(name: str, billions: float) -> str:
    return (
        f'\n[[models]]\nname = "{name}"\n'
        f"parameters = {billions:g}e9  # assumed: the nominal size\n"
        "answer_tokens = 1024  # assumed\n"
    )


def _server_catalog(gpu: str) -> str:
    wanted = {"task": ["gpqa"], "gpu_model": [gpu]}
    (table,) = select([read_table(data_file("energy/mlenergy_v3.csv"))], wanted)
    billions = dict(zip(table.text("model_id"), table.numbers("total_params_billions"), strict=True))
    models = sorted(read_batches(table), key=lambda name: (billions[name], name))
    start = "".join(_size_and_room(name, billions[name]) + _PLACEHOLDERS for name in models)
    return calibrate(_SERVER_HEAD.format(gpu=gpu) + start, f"the {gpu} catalog", None, table).text


def catalogs() -> tuple[dict[str, str], list[list[str]]]:
    """Each file's text by its name, and the held-out errors of the fitted one."""
    start = _EDGE_HEAD + "".join(_size_and_room(*model) + _PLACEHOLDERS for model in _EDGE_MODELS.items())
    edge = calibrate(start, "the Jetson catalog", None, read_table(data_file(_EDGE_RUNS)))
    servers = {f"{gpu.lower()}.toml": _server_catalog(gpu) for gpu in ("H100", "B200")}
    return {"jetson-orin.toml": edge.text, **servers}, list(cost_rows(edge))


def main() -> None:
    files, errors = catalogs()
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (FOLDER / name).write_text(text, encoding="utf-8")
    print_table(
        "Held-out error on the Jetson runs of 128 tokens or more; the target is 10 %", COST_HEADER, errors
    )


if __name__ == "__main__":
    main()
