"""scikit-learn's metadata routing, for the estimators that cross-validate."""

from __future__ import annotations

from typing import Any

import sklearn
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .base import on_host


class Splitting:
    """Passes metadata on to an estimator's splitter and scorer."""

    cv: Any
    # The splitter asks for groups, so the estimator need not.
    __metadata_request__fit = {"groups": False}  # noqa: RUF012

    def get_metadata_routing(self) -> MetadataRouter:
        """Where scikit-learn's metadata routing sends the arguments of `fit` and `score`."""
        splitting = MethodMapping().add(caller="fit", callee="split")
        # A generator of splits can be read only once, and asks for nothing.
        splitter = self.cv if hasattr(self.cv, "split") and not isinstance(self.cv, str) else check_cv()
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=splitting)

    def _route(self, weights: Any, groups: Any, params: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """The splitter's arguments, and the scorer's: None if they are not decided by routing."""
        direct = {} if groups is None else {"groups": on_host(groups, "groups")}
        if not routing_enabled(params, f"{type(self).__name__}.fit"):
            return direct, None
        offered = direct | ({} if weights is None else {"sample_weight": weights})
        router = self.get_metadata_routing()
        wanted = router.consumes("fit", list(offered))
        routed = process_routing(self, "fit", **params, **{name: offered[name] for name in wanted})
        for_scorer = dict(routed["scorer"]["score"]) if "scorer" in dict(router) else None
        return direct | routed["splitter"]["split"], for_scorer


def routing_enabled(params: dict[str, Any], method: str) -> bool:
    enabled = sklearn.get_config()["enable_metadata_routing"]
    if params and not enabled:
        raise ValueError(
            f"Passing {', '.join(params)} to {method} is only supported if enable_metadata_routing=True: "
            "see sklearn.set_config"
        )
    return enabled
