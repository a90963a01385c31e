"""Write the starter catalogs in deploy/catalogs/ from the public energy measurements."""

from pathlib import Path

from benchmarks.calibration_common import print_table, read_rows
from benchmarks.public_data import data_file
from thinkwatt.lab.calibration.calibrate import calibrate
from thinkwatt.lab.calibration.report import COST_HEADER, cost_rows
from thinkwatt.lab.readers import read_table

FOLDER = Path(__file__).resolve().parents[1] / "deploy" / "catalogs"
_EDGE_RUNS = "energy/edgereasoning_r1_distill.csv"
_EDGE_MODELS = {
    "DeepSeek-R1-Distill-Qwen-1.5B": 1.5,
    "DeepSeek-R1-Distill-Llama-8B": 8.0,
    "DeepSeek-R1-Distill-Qwen-14B": 14.0,
}
_BATCH = "32"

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
# Reasoning models on NVIDIA {{gpu}} GPUs, at a batch of {_BATCH} requests.
#
# From the GPQA runs of the ML.ENERGY Leaderboard v3 (github.com/ml-energy/leaderboard, commit 0cd52da;
# data under Apache-2.0), each model on the fewest GPUs that it was measured on. Joules are the GPUs' alone,
# shared across the batch, so an emptier batch costs more a token. Seconds are the batch size over the
# throughput. Both are averages at the stated length; assumed: no quadratic or prompt term on top.
# Delete the models that you do not serve.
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
    rows = [
        row for row in read_rows("energy/mlenergy_v3.csv") if (row["task"], row["gpu_model"]) == ("gpqa", gpu)
    ]
    at_batch = [row for row in rows if row["max_num_seqs"] == _BATCH]
    fewest = {row["model_id"]: row for row in sorted(at_batch, key=lambda row: -int(row["num_gpus"]))}
    text = _SERVER_HEAD.format(gpu=gpu)
    for name, row in sorted(
        fewest.items(), key=lambda each: (float(each[1]["total_params_billions"]), each[0])
    ):
        seconds = float(row["avg_batch_size"]) / float(row["output_throughput_tokens_per_sec"])
        joules = [
            float(each["energy_per_token_joules"])
            for each in rows
            if (each["model_id"], each["num_gpus"]) == (name, row["num_gpus"])
        ]
        text += _size_and_room(name, float(row["total_params_billions"])) + (
            f"joules_per_token = {row['energy_per_token_joules']}  # measured: {row['num_gpus']} × {gpu}, "
            f"{row['weight_precision']}; {min(joules):.2f} to {max(joules):.2f} across batch sizes\n"
            f"seconds_per_token = {seconds:.4g}  # measured: outputs of {float(row['avg_output_len']):,.0f} "
            "tokens on average\n"
        )
    return text


def catalogs() -> tuple[dict[str, str], list[list[str]]]:
    """Each file's text by its name, and the held-out errors of the fitted one."""
    placeholders = "joules_per_token = 1\nseconds_per_token = 1\n"
    start = _EDGE_HEAD + "".join(_size_and_room(*model) + placeholders for model in _EDGE_MODELS.items())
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
