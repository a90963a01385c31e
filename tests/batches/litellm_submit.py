"""Submits a file with LiteLLM's SDK, in the gateway's environment: litellm_submit.py URL FILE PROVIDER."""

import sys

import litellm

url, path, provider = sys.argv[1:]
where = {"custom_llm_provider": provider, "api_base": url, "api_key": "none"}
with open(path, "rb") as content:
    file = litellm.create_file(file=content, purpose="batch", **where)
batch = litellm.create_batch(
    completion_window="24h", endpoint="/v1/chat/completions", input_file_id=file.id, **where
)
print(litellm.retrieve_batch(batch_id=batch.id, **where).id)
