"""A prompt's size and kinds of input. The size is an estimate, since the tokenizer is not yet chosen."""

import json
import string
from collections.abc import Mapping
from math import ceil
from typing import Any

# Tokens for each character, by its first byte in UTF-8. Fitted to cl100k_base, which spends more on
# non-Latin text than newer tokenizers do, so the estimate errs towards a prompt that fits.
_TOKENS_PER_CHARACTER = {
    string.ascii_lowercase.encode(): 0.22,
    string.ascii_uppercase.encode(): 0.4,
    b" ": 0.13,
    string.digits.encode(): 1.0,
    (string.punctuation + "\n\t").encode(): 0.45,
    bytes(range(0xC2, 0xCE)): 2.0,  # an accented Latin letter, which splits its word
    bytes(range(0xD0, 0xD5)): 0.45,  # Cyrillic
    bytes([0xCE, 0xCF, *range(0xD5, 0xE0)]): 0.95,  # Greek, Hebrew, Arabic
    bytes(range(0xE0, 0xF0)): 1.05,  # Chinese, Japanese, Korean, Thai, Indic scripts
    bytes(range(0xF0, 0xF5)): 2.5,  # emoji
}
_CLASSES = bytes(
    next((number for number, members in enumerate(_TOKENS_PER_CHARACTER) if byte in members), 255)
    for byte in range(256)
)
# What a chat template puts round each message.
_TOKENS_PER_MESSAGE = 4
# Round figures: the true cost depends on the model, and on a resolution or length that is not decoded here.
_MEDIA_TOKENS = {"image": 1000, "audio": 1000, "video": 8000, "file": 3000}
# A classifier reads a prompt's two ends and its length. This much of each end fits in a task's body.
_END_CHARACTERS = 300_000
_MEDIA = {
    **dict.fromkeys(("image", "image_url", "input_image", "computer_screenshot"), "image"),
    **dict.fromkeys(("input_audio", "audio_url"), "audio"),
    **dict.fromkeys(("video_url", "input_video"), "video"),
    **dict.fromkeys(("file", "input_file", "document"), "file"),
}
_TEXT_KEYS = ("messages", "input", "prompt", "system", "instructions", "suffix")
_SCHEMA_KEYS = ("tools", "functions", "response_format", "text", "output_format")
_NOT_READ = frozenset({"role", "type", "signature", "encrypted_content", "data", "cache_control", "status"})


def text_tokens(text: str) -> float:
    classes = text.encode(errors="replace").translate(_CLASSES)
    return sum(classes.count(number) * each for number, each in enumerate(_TOKENS_PER_CHARACTER.values()))


def measure(request: Mapping[str, Any]) -> tuple[int, frozenset[str]]:
    """The prompt's tokens, and its kinds of input other than text, in any of the APIs' shapes."""
    texts = [_as_json(request[key]) for key in _SCHEMA_KEYS if request.get(key)]
    parts, tokens, media = [request.get(key) for key in _TEXT_KEYS], 0, set()
    while parts:
        if isinstance(part := parts.pop(), str):
            texts.append(part)
        elif isinstance(part, list):
            parts += part
        elif type(part) is int:  # Completions and embeddings take token ids.
            tokens += 1
        elif not isinstance(part, dict):
            continue
        elif kind := _medium(part):
            media.add(kind)
            tokens += _MEDIA_TOKENS[kind]
        elif part.get("type") == "tool_use":
            texts.append(_as_json(part))
        else:
            tokens += _TOKENS_PER_MESSAGE * ("role" in part)
            parts += [value for key, value in part.items() if key not in _NOT_READ]
            if part.get("type") == "text":  # the source of a plain-text document
                parts.append(part.get("data"))
    return tokens + ceil(text_tokens("".join(texts))), frozenset(media)


def last_user_text(request: Mapping[str, Any]) -> str:
    """What the user last wrote, from which a site's classifier finds the class."""
    items = request.get("messages") or request.get("input") or request.get("prompt")
    for item in reversed(items) if isinstance(items, list) else [items]:
        content = item.get("content") if isinstance(item, dict) and item.get("role") == "user" else item
        parts = content if isinstance(content, list) else [content]
        texts = [part.get("text") if isinstance(part, dict) else part for part in parts]
        if text := "\n".join(each for each in texts if isinstance(each, str)):
            text = (
                text if len(text) <= 2 * _END_CHARACTERS else text[:_END_CHARACTERS] + text[-_END_CHARACTERS:]
            )
            return text.encode(errors="replace").decode()
    return ""


def _medium(part: dict[str, Any]) -> str | None:
    kind, source = part.get("type"), part.get("source")
    if not isinstance(kind, str) or (isinstance(source, dict) and source.get("type") in ("text", "content")):
        return None
    return _MEDIA.get(kind)


def _as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=str)
