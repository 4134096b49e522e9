"""The kinds of target that abess fits beside a number: how to plant each, its real tables, its peers and its exact fit.

Fits and losses here come from NumPy and SciPy, so that they judge all solvers alike.
"""

from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import log_softmax, logsumexp, softmax, xlogy
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegressionCV, MultiTaskLassoCV
from sklearn.preprocessing import PolynomialFeatures

from examples.benchmarks.problems.real_tables import Table, read
from examples.benchmarks.tools.peers import l1_penalty

_SIZE = 1.53  # The root mean square of a size from 1 to 2.


class Kind(ABC):
    """A loss of ours, and the estimator of abess that fits the same.

    Attributes:
        outputs: The shape of a column's planted coefficients.
        strength: The deviation of the planted score.
    """

    name: str
    loss: str
    estimator: str
    outputs: tuple[int, ...] = ()
    strength: float
    intercept = True

    @abstractmethod
    def target(self, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a target with this true score."""

    @abstractmethod
    def value(self, score: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean loss, which is never negative, and its gradient in the score."""

    @abstractmethod
    def tables(self, options: Namespace) -> Iterator[tuple[str, Table | None]]:
        """Yield the real tables by name, with None for one that is missing."""

    def draw(
        self, rows: int, columns: int, k: int, seed: int, rho: float = 0.5
    ) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Return A, b and the true columns. Each has the correlation `rho` with its neighbour."""
        rng = np.random.default_rng(seed)
        A = rng.standard_normal((rows, columns))
        A[:, 1:] *= np.sqrt(1 - rho**2)
        A = lfilter([1.0], [1.0, -rho], A, axis=1)
        support, x = np.sort(rng.choice(columns, k, replace=False)), self.coefficients(k, rng)
        score = A[:, support] @ x * (self.strength / (_SIZE * np.sqrt(max(k, 1))))
        return A, self.target(score, rng), support.tolist()

    def coefficients(self, k: int, rng: np.random.Generator) -> np.ndarray:
        """Draw those of k columns, with random signs and sizes from 1 to 2."""
        return rng.choice([-1, 1], (k, *self.outputs)) * rng.uniform(1, 2, (k, *self.outputs))

    def abess(self, A: np.ndarray, b: np.ndarray, **options: Any) -> Any:
        """Return abess's fitted estimator."""
        import abess

        return getattr(abess, self.estimator)(thread=0, **options).fit(A, b)

    def rival(self, A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the coefficients and the intercept of scikit-learn's cross-validated l1 fit, if it has one."""
        return None

    def least_loss(self, A: np.ndarray, b: np.ndarray) -> float:
        """Return the least mean loss on all of A's columns."""
        basis = np.linalg.qr(np.column_stack([np.ones(len(A)), A]))[0] * np.sqrt(len(A))
        shape = (basis.shape[1], *self._score_shape(b))

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.value(basis @ x.reshape(shape), b)
            return value, (basis.T @ slope).ravel()

        precise = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000, "maxcor": 50}
        return minimize(objective, np.zeros(shape).ravel(), jac=True, method="L-BFGS-B", options=precise).fun

    def _score_shape(self, b: np.ndarray) -> tuple[int, ...]:
        return ()


class Outputs(Kind):
    name, loss, estimator = "5 outputs", "squared", "MultiTaskRegression"
    outputs, strength = (5,), 1.0

    def target(self, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return score + rng.standard_normal(score.shape)

    def value(self, score: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        return np.mean((score - b) ** 2) / 2, (score - b) / b.size

    def tables(self, options: Namespace) -> Iterator[tuple[str, Table | None]]:
        for name in ("yeast", "wheat"):
            yield name, read(options, name, every_target=True)

    def rival(self, A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Its own grid goes twenty times lower, which takes far longer.
        largest = np.linalg.norm(A.T @ (b - b.mean(0)), axis=1).max() / len(A)
        model = MultiTaskLassoCV(alphas=largest * np.geomspace(1, 0.02, 30)).fit(A, b)
        return model.coef_.T, model.intercept_

    def _score_shape(self, b: np.ndarray) -> tuple[int, ...]:
        return b.shape[1:]


class Classes(Kind):
    name, loss, estimator = "4 classes", "multinomial", "MultinomialRegression"
    outputs, strength = (4,), 2.5

    def coefficients(self, k: int, rng: np.random.Generator) -> np.ndarray:
        x = super().coefficients(k, rng)
        x -= x.mean(1, keepdims=True)  # A column with the same sign for all classes would hardly matter.
        return x * _SIZE / np.sqrt((x**2).mean(1, keepdims=True))

    def target(self, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (score + rng.gumbel(size=score.shape)).argmax(1)

    def value(self, score: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        is_own = np.eye(score.shape[1])[b.astype(int)]
        return -np.mean((log_softmax(score, axis=1) * is_own).sum(1)), (softmax(score, axis=1) - is_own) / len(b)

    def tables(self, options: Namespace) -> Iterator[tuple[str, Table | None]]:
        found = read(options, "srbct")
        yield "srbct", found and (np.log(found[0]), found[1])
        A, b = load_digits(return_X_y=True)
        yield "digits", (A[b < 3][:60, 18:24], b[b < 3][:60]) if options.tiny else (A, b)

    def rival(self, A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = LogisticRegressionCV(solver="saga", scoring="neg_log_loss", random_state=0, **l1_penalty()).fit(A, b)
        return model.coef_.T, model.intercept_

    def _score_shape(self, b: np.ndarray) -> tuple[int, ...]:
        return (int(b.max()) + 1,)


class Counts(Kind):
    name, loss, estimator = "counts", "poisson", "PoissonRegression"
    strength = 1.0

    def target(self, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(score + 0.5)).astype(float)

    def value(self, score: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        rate = np.exp(score.clip(max=300))
        return np.mean(rate - b - b * score + xlogy(b, b)), (rate - b) / len(b)

    def tables(self, options: Namespace) -> Iterator[tuple[str, Table | None]]:
        yield "docvisits", (found := read(options, "docvisits"))
        products = PolynomialFeatures(interaction_only=True, include_bias=False)
        yield "docvisits, with products", found and (products.fit_transform(found[0]), found[1])


class Survival(Kind):
    name, loss, estimator = "survival", "cox", "CoxPHSurvivalAnalysis"
    strength, intercept = 2.0, False

    def target(self, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        times, ends = rng.exponential(np.exp(-score)), rng.exponential(4, len(score))
        return np.column_stack([np.minimum(times, ends), times <= ends])

    def value(self, score: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        # Efron's rule, with a row of weights for each event.
        times, events = b[:, 0], b[:, 1] == 1
        is_tied = events & (times == times[events, None])
        taken = np.tril(is_tied[:, events], -1).sum(1) / is_tied.sum(1)
        weights = (times >= times[events, None]) - taken[:, None] * is_tied
        logs = np.log(weights, out=np.full(weights.shape, -np.inf), where=weights > 0) + score
        value = logsumexp(logs, axis=1).sum() - score[events].sum()
        return value / len(b), (softmax(logs, axis=1).sum(0) - events) / len(b)

    def tables(self, options: Namespace) -> Iterator[tuple[str, Table | None]]:
        for name in ("sorlie", "nki70"):
            yield name, read(options, name, every_target=True)


KINDS = Outputs(), Classes(), Counts(), Survival()


def real_tables(options: Namespace) -> Iterator[tuple[Kind, str, np.ndarray, np.ndarray]]:
    """Yield each table that is at hand, without its constant columns."""
    for kind in KINDS:
        for name, found in kind.tables(options):
            if found:
                A, b = found
                yield kind, name, np.ascontiguousarray(A[:, A.std(0) > 0]), b


def columns_of(x: Any) -> list[int]:
    """Return the columns that (columns, *outputs) coefficients use."""
    return np.flatnonzero(np.reshape(x, (len(x), -1)).any(1)).tolist()
