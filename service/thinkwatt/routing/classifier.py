"""The class of a familiar prompt, by a linear model on hashed words and word pairs."""

import re
from bisect import bisect_right
from dataclasses import dataclass, field
from hashlib import shake_128
from typing import NamedTuple
from unicodedata import normalize
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

# Of a longer prompt, the two ends are read: the question is at one of them.
MAX_CHARACTERS = 4000
LENGTHS = 4

Hashes = NDArray[np.uint32]
Singles = NDArray[np.float32]

# Chinese, Japanese and Thai put no spaces between words, so each of their characters stands alone.
_TOKEN = re.compile(r"[^\W_\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff]+|\S")
_DIGIT = re.compile(r"\d")
_PAIRING = np.uint32(0x9E3779B1)


class Features(NamedTuple):
    """The distinct terms in order, how often each occurs, and the logarithms of `LENGTHS` counts."""

    terms: Hashes
    counts: NDArray[np.intp]
    lengths: Singles


def features(prompt: str) -> Features:
    """Saved classifiers depend on every detail of this, so a change needs a new version of their format."""
    text = prompt.strip()
    characters = len(text)
    if characters > MAX_CHARACTERS:
        text = f"{text[: MAX_CHARACTERS // 2]} {text[-MAX_CHARACTERS // 2 :]}"
    # A number's size says something about a task, and its value next to nothing.
    text, digits = _DIGIT.subn("0", normalize("NFKC", text).lower())
    tokens = " ".join(_TOKEN.findall(text)).encode(errors="replace").split()
    words = np.fromiter(map(crc32, tokens), np.uint32, len(tokens))
    pairs = words[:-1] * _PAIRING + words[1:] + np.uint32(1)
    terms, counts = np.unique(np.concatenate((words, pairs)), return_counts=True)
    lengths = np.array((characters, len(tokens), digits, text.count("\n")), np.float32)
    return Features(terms, counts, np.log1p(lengths))


def offsets(prompt: str, count: int) -> Singles:
    """Numbers spread evenly from -1 to 1, which are the same whenever the prompt is."""
    digest = shake_128(prompt.strip()[-MAX_CHARACTERS:].encode(errors="replace")).digest(2 * count)
    return np.asarray(np.frombuffer(digest, "<i2") / 2**15, np.float32)


@dataclass(frozen=True, slots=True, eq=False)
class Prototypes:
    """Typical prompts of the log, as unit columns of `centres`, with a row for each of the commonest terms.

    A prompt has `weights` for those terms, and `rare_weight` for any other. It is near if its cosine with
    some prototype is at least `least_cosine`.
    """

    weights: Singles
    rare_weight: float
    centres: Singles
    least_cosine: float

    def near(self, common: NDArray[np.intp], rare: int) -> bool:
        weights = self.weights[common]
        norm = float(weights @ weights + rare * self.rare_weight**2) ** 0.5
        return len(common) > 0 and float((weights @ self.centres[common]).max()) >= self.least_cosine * norm


@dataclass(frozen=True, slots=True, eq=False)
class Classifier:
    """`terms` are the known ones, commonest first; `idf` and `weights` have a row for each.

    With `thresholds`, there is one score, and they cut it into `classes`. Otherwise each class has a score
    and the highest wins. A class of "" stands for one whose prompts can be promised nothing.

    Each score is moved by up to `dither`, as it was when the curves were fitted. Prompts of one template
    score alike, so otherwise a template on a boundary would be shared between two curves, yet served by one.
    """

    classes: tuple[str, ...]
    thresholds: tuple[float, ...]
    terms: Hashes
    idf: Singles
    weights: Singles
    length_weights: Singles
    intercepts: Singles
    prototypes: tuple[Prototypes, ...]
    dither: float
    _rows: NDArray[np.intp] = field(init=False)
    _sorted_terms: Hashes = field(init=False)

    def __post_init__(self) -> None:
        rows = np.argsort(self.terms)
        object.__setattr__(self, "_rows", rows)
        object.__setattr__(self, "_sorted_terms", self.terms[rows])

    def classify(self, prompt: str) -> str | None:
        """None for a prompt unlike those that the classifier was fitted on."""
        terms, counts, lengths = features(prompt)
        places = np.minimum(self._sorted_terms.searchsorted(terms), len(self.terms) - 1)
        known = self._sorted_terms[places] == terms
        rows = self._rows[places[known]]
        for each in self.prototypes:
            common = rows[rows < len(each.weights)]
            if not each.near(common, len(terms) - len(common)):
                return None
        values = tf_idf(counts[known], self.idf[rows])
        scores = values @ self.weights[rows] + lengths @ self.length_weights + self.intercepts
        scores += self.dither * offsets(prompt, len(scores))
        index = bisect_right(self.thresholds, scores[0]) if self.thresholds else int(scores.argmax())
        return self.classes[index] or None


def tf_idf(counts: NDArray[np.intp], idf: Singles) -> Singles:
    """Of unit length, unless there are no terms."""
    values = (1.0 + np.log(counts, dtype=np.float32)) * idf
    return np.asarray(values / max(float(values @ values) ** 0.5, 1e-9), np.float32)
