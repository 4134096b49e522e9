"""What the cross-validating estimators share."""

from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..regression._cross_validation import cross_validated
from ..regression._data.header import Header
from ..regression._data.matrix import Matrix
from ..regression._problem.arguments import Request
from ..regression._search.settings import Settings
from ..regression.solution import Solution
from ._base import L0Model, on_host


class CrossValidated(L0Model):
    """A model whose fits come from `solve_cv`, on scikit-learn's folds."""

    def get_metadata_routing(self) -> Any:
        """Return the requests of the model and of its splitter, which alone decides on `groups` unless `fit` asks."""
        own = super().get_metadata_routing()
        request = own.fit.requests.get("groups")
        if isinstance(request, str):  # Under an alias, the splitter's own request would bring other groups.
            return own
        if request is None:
            own.fit.add_request(param="groups", alias=False)
        return self._splitter_router().add_self_request(own)

    def _splitter_router(self) -> MetadataRouter:
        # Only a splitter has requests, and `check_cv` would use up a generator of splits.
        splitter = self.cv if hasattr(self.cv, "split") else None
        mapping = MethodMapping().add(caller="fit", callee="split")
        return MetadataRouter(owner=type(self).__name__).add(splitter=splitter, method_mapping=mapping)

    def _routed(self, named: dict[str, Any], params: dict[str, Any]) -> dict[str, Any]:
        """Return what the splitter requests of `fit`'s named arguments, and of its others, which are for it alone."""
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise TypeError(
                    f"{type(self).__name__}.fit got the unexpected arguments {sorted(params)}; to pass them to the "
                    "splitter, call sklearn.set_config(enable_metadata_routing=True)"
                )
            return {}
        router = self._splitter_router()
        wanted = {name: named[name] for name in router.consumes("fit", named)}
        return dict(process_routing(router, "fit", **wanted, **params)["splitter"]["split"])

    def _splits(
        self, X: Any, matrix: Matrix, y: np.ndarray, named: dict[str, Any], params: dict[str, Any]
    ) -> list[Any]:
        """Return the folds. `groups` reaches the splitter even if it does not request them."""
        routed = self._routed(named, params)
        groups = routed.pop("groups", named["groups"])
        is_by_row = self.groups is not None and np.size(on_host(self.groups)) == matrix.m != matrix.header.width
        if groups is None and is_by_row:
            raise ValueError(f"groups has a label for each of X's {matrix.m} rows; pass those as fit(X, y, groups=...)")
        if isinstance(self.cv, Collection) and any(np.isscalar(split) for split in on_host(self.cv)):
            raise ValueError("cv must be a number, a splitter or a list of splits; pass labels as PredefinedSplit(cv)")
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        # scikit-learn's own splitters only count the rows, and would copy a sparse X to do so.
        rows = np.empty((matrix.m, 1)) if type(splitter).__module__.startswith("sklearn.") else X
        return list(splitter.split(rows, y, on_host(groups), **routed))

    def _solve(self, matrix: Matrix, target: np.ndarray, splits: list[Any], **options: Any) -> Solution:
        """Return what `solve_cv` does, but take an `x0` too."""
        return cross_validated(Request(matrix, target, **self._options(**options)), splits, Settings())

    def _store(self, X: Any, header: Header, fits: list[Solution], offset: Any) -> None:
        """Several fits give the sizes that all tried, their mean losses there, their largest size and mean ridge."""
        super()._store(X, header, fits, offset)
        records = [fit.cv for fit in fits if fit.cv is not None]
        curves = [dict(zip(own.sizes.tolist(), own.losses.tolist(), strict=True)) for own in records]
        sizes = [size for size in curves[0] if all(size in curve for curve in curves)]
        self.sizes_ = np.array(sizes)
        self.cv_losses_ = np.mean([[curve[size] for size in sizes] for curve in curves], axis=0)
        self.n_nonzero_ = max(own.n_nonzero for own in records)
        self.ridge_ = float(np.mean([own.ridge for own in records]))
