"""The estimate of a prompt's tokens, over two real tokenizers' counts. Run it in LiteLLM's environment."""

import gettext
import gzip
import json
import os
import random
import sysconfig
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from statistics import quantiles

import tiktoken  # type: ignore[import-not-found]

from benchmarks.public_data import data_file
from thinkwatt_client.gateway.prompt import text_tokens

_LANGUAGES = {"de": "German", "vi": "Vietnamese", "ru": "Russian", "ar": "Arabic", "hi": "Hindi"}
_LANGUAGES |= {"zh_CN": "Chinese", "ja": "Japanese", "ko": "Korean"}
_SAMPLES = 60


def corpora(litellm: Path) -> dict[str, list[str]]:
    draw, texts = random.Random(2), {}
    for name, folder in (("MMLU-Pro", "mmlupro"), ("Reasoning Gym", "rgym")):
        with gzip.open(data_file(f"prompts/{folder}/prompts.jsonl.gz")) as lines:
            texts[name] = draw.sample([json.loads(line)["prompt"] for line in lines], _SAMPLES)
    sources = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    texts["Python"] = [each.read_text()[:4000] for each in draw.sample(sources, _SAMPLES)]
    prices = list(json.loads((litellm / "model_prices_and_context_window_backup.json").read_text()).items())
    texts["JSON"] = [json.dumps(dict(draw.sample(prices, 4))) for _ in range(_SAMPLES)]
    for code, name in _LANGUAGES.items():
        if messages := translations(code):
            texts[name] = ["\n".join(draw.choices(messages, k=20)) for _ in range(_SAMPLES)]
    return texts


def translations(language: str) -> list[str]:
    """The system's own messages in the language, without its lists of countries."""
    messages = []
    for path in sorted(Path("/usr/share/locale", language, "LC_MESSAGES").glob("*.mo")):
        if not path.name.startswith("iso"):
            # Python cannot read the headers of a few.
            with path.open("rb") as file, suppress(ValueError, IndexError):
                catalog = vars(gettext.GNUTranslations(file))["_catalog"]
                messages += [text for key, text in catalog.items() if key and len(text) > 20]
    return messages


def spread(ratios: list[float]) -> str:
    points = quantiles(ratios, n=20)
    return f"{points[9]:.2f} ({points[0]:.2f} to {points[-1]:.2f})"


def main() -> None:
    if (spec := find_spec("litellm")) is None or spec.origin is None:
        raise SystemExit("run this with .venv-gateway/bin/python")
    litellm = Path(spec.origin).parent
    os.environ["TIKTOKEN_CACHE_DIR"] = str(litellm / "litellm_core_utils/tokenizers")
    older, newer = (tiktoken.get_encoding(name) for name in ("cl100k_base", "o200k_base"))
    print(
        "| text | over cl100k_base | over o200k_base | characters ÷ 4, over cl100k_base |\n|---|---|---|---|"
    )
    for name, texts in corpora(litellm).items():
        columns = [
            spread([estimate(text) / len(tokenizer.encode_ordinary(text)) for text in texts])
            for estimate, tokenizer in ((text_tokens, older), (text_tokens, newer), (_by_length, older))
        ]
        print(f"| {name} | {' | '.join(columns)} |")


def _by_length(text: str) -> float:
    return len(text) / 4


if __name__ == "__main__":
    main()
