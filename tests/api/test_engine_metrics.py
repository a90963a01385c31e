import pytest

from thinkwatt.api.engine_metrics import requests_in_hand

VLLM = """# TYPE vllm:num_requests_running gauge
vllm:num_requests_running{engine="0",model_name="m"} 3.0
vllm:num_requests_running{engine="1",model_name="m"} 4.0
vllm:num_requests_waiting{engine="0",model_name="m"} 1.0
vllm:num_requests_waiting_by_reason{engine="0",reason="capacity"} 1.0
"""
SGLANG = "".join(
    f'sglang:num_running_reqs{{dp_rank="{dp}",tp_rank="{tp}"}} {5 + dp}\n' for dp in (0, 1) for tp in (0, 1)
)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (VLLM, 8),
        (SGLANG + 'sglang:num_queue_reqs{dp_rank="0",tp_rank="0"} 2\n', 13),
        ("llamacpp:requests_processing 2\r\nllamacpp:requests_deferred 1\r\n", 3),
        ("<html>Not found</html>", None),
        ("vllm:num_requests_running NaN", None),
        ('vllm:num_requests_running{model_name="cut sh', None),
    ],
)
def test_shards_count_once_and_copies_add_up(text, count):
    assert requests_in_hand(text) == count
