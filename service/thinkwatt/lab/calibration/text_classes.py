"""Learning to find a task's class from its prompt: the log's own classes, or levels of difficulty."""

import re
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from thinkwatt.energy.profile import Floats
from thinkwatt.errors import InputError
from thinkwatt.lab.calibration.columns import rows_by
from thinkwatt.lab.calibration.outcomes import Log
from thinkwatt.lab.calibration.text_model import FOLDS, Indices, corpus_of, find_prototypes, regress
from thinkwatt.routing.classifier import Classifier, offsets

MIN_PROMPTS = 30
MAX_CLASSES = 100
_LEVEL = "difficulty-"


class CannotLearn(InputError):
    """The log's prompts can give no classifier."""


@dataclass(frozen=True, slots=True)
class Learned:
    """`log` has each row in the class found for it by a model that was not fitted on its question.

    `unfamiliar` is the share of the prompts that got no class, and `agreement` that of the others
    which got the log's own, if it has any.
    """

    classifier: Classifier
    log: Log
    prompts: int
    unfamiliar: float
    agreement: float | None


def learn_classes(log: Log, levels: int | None = None) -> Learned:
    """A log with no classes gets `levels` of equal size, the first of them the easiest."""
    by_prompt = rows_by(log.prompts)
    by_prompt.pop("", None)
    questions = [log.questions[rows[0]] for rows in by_prompt.values()]
    labels = tuple(dict.fromkeys(filter(None, log.classes)))
    _check_size(len(set(questions)), len(labels))
    corpus = corpus_of(list(by_prompt))
    if not len(corpus.terms):
        raise CannotLearn("no two prompts have a word in common")
    # All runs and wordings of a question are held out together.
    ranks = np.unique(questions, return_inverse=True)[1]
    folds = np.random.default_rng(0).permutation(ranks.max() + 1)[ranks] % FOLDS
    targets = (
        _memberships(log, labels, list(by_prompt.values()))
        if labels
        else _difficulty(log, list(by_prompt.values()))
    )
    fitted = regress(corpus, targets, folds)
    prototypes, familiar = find_prototypes(corpus)
    if not familiar.any():
        raise CannotLearn("the prompts have too little in common")
    count = len(labels) or levels or _usual_levels(len(set(questions)))
    dither = _dither(targets, count)
    scores = fitted.held_out + dither * np.array([offsets(prompt, targets.shape[1]) for prompt in by_prompt])
    thresholds: tuple[float, ...] = ()
    if labels:
        classes, found = labels, scores.argmax(axis=1)
    else:
        thresholds = _thresholds(scores[familiar, 0], count)
        classes = tuple(f"{_LEVEL}{level + 1}" for level in range(len(thresholds) + 1))
        found = np.searchsorted(thresholds, scores[:, 0], side="right")
    row_classes, row_questions = [""] * len(log.classes), list(log.questions)
    for rows, index, question, known in zip(by_prompt.values(), found, questions, familiar, strict=True):
        for row in rows.tolist():
            row_classes[row], row_questions[row] = classes[index] if known else "", question
    classifier = Classifier(
        classes=classes,
        thresholds=thresholds,
        terms=corpus.terms,
        idf=corpus.idf,
        weights=fitted.weights,
        length_weights=fitted.length_weights,
        intercepts=fitted.intercepts,
        prototypes=prototypes,
        dither=dither,
    )
    return Learned(
        classifier=classifier,
        log=replace(log, classes=row_classes, questions=row_questions),
        prompts=len(by_prompt),
        unfamiliar=1.0 - float(familiar.mean()),
        agreement=float(targets[np.arange(len(found)), found][familiar].mean()) if labels else None,
    )


def is_level(task_class: str) -> bool:
    return re.fullmatch(rf"{_LEVEL}\d+", task_class) is not None


def _usual_levels(questions: int) -> int:
    """More levels set the easy prompts apart more finely, but each has fewer runs and so a wider bound."""
    return min(round(sqrt(questions) / 6), 6)


def _dither(targets: Floats, classes: int) -> float:
    """Two standard errors of a class's mean.

    That is too little to hide a difference that the log can show, and several times the difference between
    the folds' models, which would otherwise sort a template's prompts by the luck of their fold.
    """
    return 2.0 * float(targets.std()) * sqrt(classes / len(targets))


def _check_size(questions: int, classes: int) -> None:
    if questions < MIN_PROMPTS:
        raise CannotLearn(f"it takes {MIN_PROMPTS} different prompts, and the log has {questions} questions")
    if classes > MAX_CLASSES:
        raise CannotLearn(f"at most {MAX_CLASSES} classes can be told apart, and the log has {classes:,}")


def _memberships(log: Log, labels: tuple[str, ...], prompts: list[Indices]) -> Floats:
    """For each prompt, the share of its rows in each class."""
    number = {label: index for index, label in enumerate(labels)}
    of_row = np.array([number[name] for name in log.classes])
    return np.array([np.bincount(of_row[rows], minlength=len(labels)) / len(rows) for rows in prompts])


def _difficulty(log: Log, prompts: list[Indices]) -> Floats:
    """Each prompt's failures beyond the usual rate of the models that ran it."""
    excess = np.empty(len(log.models))
    for rows in rows_by(log.models).values():
        excess[rows] = log.correct[rows].mean() - log.correct[rows]
    return np.array([[excess[rows].mean()] for rows in prompts])


def _thresholds(scores: Floats, levels: int) -> tuple[float, ...]:
    """Where scores tie, there are fewer levels."""
    cuts = np.unique(np.quantile(scores, np.arange(1, levels) / levels, method="higher"))
    return tuple(cuts[cuts > scores.min()].tolist())
