"""How many requests an inference engine has in hand, from its own Prometheus metrics."""

from math import isfinite

from prometheus_client.parser import text_string_to_metric_families

# Those that run and those that wait, for vLLM, SGLang and llama.cpp.
_GAUGES = (
    "vllm:num_requests_running",
    "vllm:num_requests_waiting",
    "sglang:num_running_reqs",
    "sglang:num_queue_reqs",
    "llamacpp:requests_processing",
    "llamacpp:requests_deferred",
)
# Every shard of one model reports the same requests. Other labels, such as dp_rank, add up.
_SHARD_LABELS = ("tp_rank", "pp_rank", "moe_ep_rank")
_MOST_REQUESTS = 10**6


def requests_in_hand(exposition: str) -> int | None:
    """None if the text has none of the known gauges."""
    # An engine exports thousands of lines, and parsing them all would stall the service's own requests.
    lines = "\n".join(line for line in exposition.splitlines() if line.startswith(_GAUGES))
    counts: dict[tuple[object, ...], float] = {}
    try:
        for family in text_string_to_metric_families(lines):
            for sample in family.samples:
                if sample.name in _GAUGES and isfinite(sample.value):
                    key = (
                        sample.name,
                        *sorted(each for each in sample.labels.items() if each[0] not in _SHARD_LABELS),
                    )
                    counts[key] = max(counts.get(key, 0.0), sample.value)
    except (ValueError, IndexError):
        return None
    return round(min(sum(counts.values()), _MOST_REQUESTS)) if counts else None
