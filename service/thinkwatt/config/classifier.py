"""The prompt classifier's file: MessagePack with a version, whose arrays are little-endian bytes."""

from collections.abc import Collection
from hashlib import sha256
from pathlib import Path

import msgspec
import numpy as np

from thinkwatt.config.site_file import SiteFile
from thinkwatt.errors import InputError
from thinkwatt.routing.classifier import LENGTHS, Classifier, Prototypes, Singles

FORMAT_VERSION = 1
MAX_BYTES = 128 * 2**20
_KIND = "thinkwatt prompt classifier"


class _Label(msgspec.Struct):
    """All that the files of every version have in common."""

    kind: str
    version: int


class _Envelope(_Label):
    sha256: str
    body: bytes


class _Prototypes(msgspec.Struct):
    weights: bytes
    rare_weight: float
    centres: bytes
    least_cosine: float


class _Body(msgspec.Struct):
    classes: tuple[str, ...]
    thresholds: tuple[float, ...]
    terms: bytes
    idf: bytes
    weights: bytes
    length_weights: bytes
    intercepts: bytes
    prototypes: list[_Prototypes]
    dither: float = 0.0


def encode_classifier(classifier: Classifier) -> bytes:
    body = msgspec.msgpack.encode(
        _Body(
            classes=classifier.classes,
            thresholds=classifier.thresholds,
            terms=classifier.terms.astype("<u4").tobytes(),
            idf=_bytes(classifier.idf),
            weights=_bytes(classifier.weights),
            length_weights=_bytes(classifier.length_weights),
            intercepts=_bytes(classifier.intercepts),
            prototypes=[
                _Prototypes(_bytes(each.weights), each.rare_weight, _bytes(each.centres), each.least_cosine)
                for each in classifier.prototypes
            ],
            dither=classifier.dither,
        )
    )
    return msgspec.msgpack.encode(_Envelope(_KIND, FORMAT_VERSION, sha256(body).hexdigest(), body))


def classifier_path(file: SiteFile, site_path: Path | None) -> Path | None:
    """With no site file, the name is relative to the working folder."""
    name = file.site.classifier
    return None if name is None else (site_path.parent if site_path else Path()) / name


def classifier_for(file: SiteFile, site_path: Path | None) -> Classifier | None:
    path = classifier_path(file, site_path)
    return load_classifier(path, {each.name for each in file.task_classes}) if path else None


def load_classifier(path: Path, classes: Collection[str]) -> Classifier:
    """`classes` are the site's, which must include all that the classifier can find."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the classifier {path}: {getattr(error, 'strerror', error)}; "
            "keep it beside the site file, or remove site.classifier"
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: a classifier may hold at most {MAX_BYTES // 2**20} MiB")
    try:
        classifier = _decode(data, path)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged or is no classifier ({error}); run thinkwatt calibrate again"
        ) from None
    if unknown := [name for name in classifier.classes if name and name not in classes]:
        raise InputError(
            f"{path} finds the task classes {unknown[:10]}, which the site file lacks; "
            "run thinkwatt calibrate again, or remove site.classifier"
        )
    return classifier


def _decode(data: bytes, path: Path) -> Classifier:
    label = msgspec.msgpack.decode(data, type=_Label)
    if label.kind != _KIND:
        raise ValueError("it is another kind of file")
    if label.version != FORMAT_VERSION:
        raise InputError(
            f"{path} is a classifier of version {label.version}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade, or run thinkwatt calibrate again"
        )
    envelope = msgspec.msgpack.decode(data, type=_Envelope)
    if sha256(envelope.body).hexdigest() != envelope.sha256:
        raise ValueError("its checksum is wrong")
    body = msgspec.msgpack.decode(envelope.body, type=_Body)
    terms = np.frombuffer(body.terms, "<u4")
    scores = 1 if body.thresholds else len(body.classes)
    if not (len(terms) and scores) or len(body.thresholds) not in (0, len(body.classes) - 1):
        raise ValueError("its parts do not agree")
    return Classifier(
        classes=body.classes,
        thresholds=body.thresholds,
        terms=terms,
        idf=_array(body.idf, len(terms)),
        weights=_array(body.weights, len(terms), scores),
        length_weights=_array(body.length_weights, LENGTHS, scores),
        intercepts=_array(body.intercepts, scores),
        prototypes=tuple(map(_prototypes, body.prototypes)),
        dither=body.dither,
    )


def _prototypes(stored: _Prototypes) -> Prototypes:
    weights = _array(stored.weights, -1)
    return Prototypes(
        weights, stored.rare_weight, _array(stored.centres, len(weights), -1), stored.least_cosine
    )


def _bytes(array: Singles) -> bytes:
    return array.astype("<f4").tobytes()


def _array(data: bytes, *shape: int) -> Singles:
    array = np.frombuffer(data, "<f4").reshape(shape)
    if not (array.size and np.isfinite(array).all()):
        raise ValueError("an array is empty or not finite")
    return array
