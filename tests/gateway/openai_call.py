"""One call through OpenAI's own client. Run in the gateway's environment: openai_call.py URL KEY JSON."""

import json
import sys

from openai import OpenAI

url, key, options = sys.argv[1:]
with OpenAI(base_url=url, api_key=key, max_retries=0) as client:
    raw = client.chat.completions.with_raw_response.create(**json.loads(options))
    print(json.dumps({"headers": dict(raw.headers), "reply": raw.parse().model_dump()}))
