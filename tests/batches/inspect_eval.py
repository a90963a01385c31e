"""An evaluation in batch mode. Run in Inspect AI's environment: inspect_eval.py BASE_URL."""

import json
import sys

from inspect_ai import Task, eval
from inspect_ai.dataset import Sample
from inspect_ai.model import BatchConfig
from inspect_ai.scorer import includes

samples = [Sample(f"What is {number} plus one?", target=str(number + 1)) for number in range(3)]
(log,) = eval(
    Task(samples, scorer=includes()),
    model="openai/small",
    model_base_url=sys.argv[1],
    model_args={"responses_api": False, "api_key": "none"},
    batch=BatchConfig(size=3, tick=0.5),
    max_tokens=12,
    display="none",
)
tokens = [sample.output.usage.output_tokens for sample in log.samples]
print(json.dumps({"status": log.status, "tokens": tokens}))
