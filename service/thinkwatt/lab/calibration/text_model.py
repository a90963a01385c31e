"""The arithmetic of fitting a prompt classifier: its vocabulary, its ridge regression and its prototypes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thinkwatt.energy.profile import Floats
from thinkwatt.lab.readers.common import Mask
from thinkwatt.routing.classifier import LENGTHS, Hashes, Prototypes, Singles, features, tf_idf

FOLDS = 10
MAX_TERMS = 2**17
_RIDGE = 1.0
# The weight of a standard deviation of length, beside terms whose weights make a unit vector.
_LENGTH_SCALE = 0.15
# The share of the log's own prompts that each set of prototypes turns away.
_OUTLIERS = 0.005

Indices = NDArray[np.intp]


@dataclass(frozen=True, slots=True)
class Corpus:
    """`matrix` has a row of TF-IDF for each prompt, and a column for each of `terms`, commonest first.

    `sizes` counts each prompt's distinct terms, with those too rare for a column.
    """

    terms: Hashes
    idf: Singles
    matrix: sparse.csr_array
    lengths: Singles
    sizes: Indices


@dataclass(frozen=True, slots=True)
class Regression:
    """The mean of the folds' models. `held_out` scores each prompt by the one that was not fitted on it."""

    weights: Singles
    length_weights: Singles
    intercepts: Singles
    held_out: Floats


def corpus_of(prompts: Sequence[str]) -> Corpus:
    found = [features(prompt) for prompt in prompts]
    sizes = np.array([len(each.terms) for each in found])
    terms, places, frequency = np.unique(
        np.concatenate([each.terms for each in found]), return_inverse=True, return_counts=True
    )
    order = np.argsort(-frequency, kind="stable")[: min(int((frequency > 1).sum()), MAX_TERMS)]
    column_of = np.full(len(terms), -1, np.int32)
    column_of[order] = np.arange(len(order))
    idf = (np.log(len(prompts) / frequency[order]) + 1.0).astype(np.float32)
    columns, values = [], []
    for each, own in zip(found, np.split(column_of[places], np.cumsum(sizes)[:-1]), strict=True):
        columns.append(own[own >= 0])
        values.append(tf_idf(each.counts[own >= 0], idf[columns[-1]]))
    starts = np.cumsum([0, *map(len, columns)])
    matrix = sparse.csr_array(
        (np.concatenate(values), np.concatenate(columns), starts), shape=(len(found), len(order))
    )
    return Corpus(terms[order], idf, matrix, np.array([each.lengths for each in found]), sizes)


def regress(corpus: Corpus, targets: Floats, folds: Indices) -> Regression:
    """Ridge regression of each column of `targets`, once without each fold."""
    centre = corpus.lengths.mean(axis=0)
    scale = _LENGTH_SCALE / np.maximum(corpus.lengths.std(axis=0), 0.25)
    design = sparse.csr_array(
        sparse.hstack([corpus.matrix, sparse.csr_array((corpus.lengths - centre) * scale)])
    )
    held_out, models, means = np.empty_like(targets), [], []
    for fold in np.unique(folds):
        out = folds == fold
        means.append(targets[~out].mean(axis=0))
        models.append(_ridge(design[np.flatnonzero(~out)], (targets[~out] - means[-1]).astype(np.float32)))
        held_out[out] = design[np.flatnonzero(out)] @ models[-1] + means[-1]
    model = np.mean(models, axis=0)
    by_length = model[-LENGTHS:] * scale[:, None]
    intercepts = (np.mean(means, axis=0) - centre @ by_length).astype(np.float32)
    return Regression(model[:-LENGTHS], by_length, intercepts, held_out)


def find_prototypes(corpus: Corpus) -> tuple[tuple[Prototypes, ...], Mask]:
    """The prototypes, and which prompts are near them once their own part in them is taken out.

    With equal weights, common words and punctuation decide, which shows a prompt of another form. Weighted
    by rarity, a prompt must share a template or a subject with some of the log.
    """
    idf = corpus.idf[:4096]
    by_form = _prototypes(corpus, np.ones(min(len(idf), 2048), np.float32), 1.0, 32)
    by_subject = _prototypes(corpus, idf, float(np.log(len(corpus.sizes) / 2) + 1.0), 100)
    return (by_form[0], by_subject[0]), by_form[1] & by_subject[1]


def _ridge(design: sparse.csr_array, targets: Singles) -> Singles:
    """Conjugate gradients on the dual problem. SciPy's solvers take one column at a time, far more slowly."""
    transposed = design.T.tocsr()
    dual, residual, direction = np.zeros_like(targets), targets.copy(), targets.copy()
    norms = first = np.square(residual).sum(axis=0)
    for _ in range(200):
        if (norms <= 1e-4 * first).all():
            break
        image = design @ (transposed @ direction) + _RIDGE * direction
        step = norms / np.maximum((direction * image).sum(axis=0), 1e-30)
        dual += step * direction
        residual -= step * image
        previous, norms = norms, np.square(residual).sum(axis=0)
        direction = residual + norms / np.maximum(previous, 1e-30) * direction
    return np.asarray(transposed @ dual, np.float32)


def _prototypes(corpus: Corpus, weights: Singles, rare_weight: float, most: int) -> tuple[Prototypes, Mask]:
    """Spherical k-means, from prompts spread evenly through the log."""
    points = corpus.matrix[:, : len(weights)].copy()
    points.data = weights[points.indices]
    common, squares = np.diff(points.indptr), (points * points).sum(axis=1)
    norms = np.sqrt(np.maximum(squares + (corpus.sizes - common) * rare_weight**2, 1e-9))
    points.data /= np.repeat(norms, common).astype(np.float32)
    count, rows = min(most, max(len(norms) // 8, 1)), np.arange(len(norms))
    sums = points[np.linspace(0, rows[-1], count).astype(int)].toarray().T
    for _ in range(8):
        nearest = (points @ _unit(sums)).argmax(axis=1)
        members = sparse.csr_array(
            (np.ones(len(rows), np.float32), (rows, nearest)), shape=(len(rows), count)
        )
        sums = (points.T @ members).toarray()
    # A new prompt has no part in any prototype, so each of the log's is measured without its own.
    centres, own = _unit(sums), squares / np.square(norms)
    cosines, with_sum = points @ centres, (points @ sums)[rows, nearest]
    rest = np.square(sums).sum(axis=0)[nearest] - 2.0 * with_sum + own
    cosines[rows, nearest] = (with_sum - own) / np.sqrt(np.maximum(rest, 1e-3))
    best = cosines.max(axis=1)
    # Prompts from one template are all but equally near, and the margin keeps rounding from parting them.
    least = max(0.98 * float(np.quantile(best, _OUTLIERS)), 0.01)
    return Prototypes(weights, rare_weight, centres, least), best >= least


def _unit(columns: Singles) -> Singles:
    return np.ascontiguousarray(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-9), np.float32)
