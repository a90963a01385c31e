"""Four H100s that serve Qwen3-14B under a day of generated sun: the site of `thinkwatt demo --gpus`."""

import numpy as np

from thinkwatt.config.site_file import SiteFile
from thinkwatt.lab.plant.engine import Measured
from thinkwatt.lab.plant.plant import Plant
from thinkwatt.lab.readers import Supply, SupplyReport
from thinkwatt.lab.workload import MIXED_DEADLINES, Workload
from thinkwatt.routing.task import Task

MODEL = "Qwen/Qwen3-14B"
# The law is fitted to ML.ENERGY's runs. Idle power is from github.com/8bitai/gpu-parking-tax.
LAW = {"seconds_per_token": 0.01275, "seconds_per_token_per_task": 0.000259, "joules_per_token": 0.072}
SERVER = {"model": MODEL, "max_concurrent": 64, "busy_w": 434, "idle_w": 122, "off_w": 0, "wake_s": 120}
SITE = {"battery_capacity_j": 6 * 3.6e6, "charge_efficiency": 0.9, "start_margin": 0.02}
TASK = Task(None, 400.0, 1.0, model=MODEL, max_tokens=16_000)
RATE_PER_S, SUPPLY_W = 0.35, 1500.0

# The model's time and power at a batch of 32, and how those of ML.ENERGY's H100 runs scale at the median.
_SECONDS_AT_32, _WATTS_AT_32 = 0.02154, 526.0
_BATCHES, _SECONDS, _WATTS = (8, 32, 64, 128), (0.68, 1.0, 1.32, 1.89), (0.84, 1.0, 1.08, 1.11)
# 21 June 2026.
_MIDNIGHT_S = 1_782_000_000
_STEP_S, _DAY_S = 900, 86_400


def example_site(**site: object) -> SiteFile:
    servers = [{"name": f"h100-{number}", **SERVER} for number in range(1, 5)]
    return SiteFile.model_validate(
        {"site": SITE | site, "models": [{"name": MODEL, **LAW}], "servers": servers}
    )


def example_plant() -> Plant:
    seconds, watts = [_SECONDS_AT_32 * each for each in _SECONDS], [_WATTS_AT_32 * each for each in _WATTS]
    return Plant({MODEL: Measured(_BATCHES, seconds, watts)})


def example_workload(seed: int) -> Workload:
    return Workload(
        seed=seed,
        rate_per_s=RATE_PER_S,
        tasks=(TASK,),
        deferrable=MIXED_DEADLINES,
        supply=_sun(seed),
        supply_w=SUPPLY_W,
    )


def _sun(seed: int) -> Supply:
    """An arc from 05:00 to 19:00, dimmed by clouds that last about an hour."""
    edges_s = np.arange(0.0, _DAY_S + 1, _STEP_S)
    hours = (edges_s[:-1] + _STEP_S / 2) / 3600.0
    clouds = np.interp(hours, np.arange(25), np.random.default_rng(seed).uniform(0.5, 1.0, 25))
    energy_j = np.maximum(np.cos((hours - 12.0) * np.pi / 14.0), 0.0) * clouds
    report = SupplyReport(
        source="generated sun",
        format="generated",
        rows=len(hours),
        time_columns=(),
        timezone="UTC",
        column="sun",
        series=None,
        unit="J",
        kind="energy",
        stamps=None,
        assumptions=(),
        repairs=(),
    )
    return Supply(_MIDNIGHT_S + edges_s, energy_j, report)
