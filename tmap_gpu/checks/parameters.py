"""scikit-learn's protocol for nested parameters, so that a search can reach into a loss or a penalty."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any


class Parameters:
    """For a frozen dataclass."""

    def get_params(self: Any, deep: bool = True) -> dict[str, Any]:
        """Its parameters by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self: Any, **params: Any) -> Any:
        """Check and change some parameters, in place as scikit-learn expects. Returns itself."""
        if unknown := set(params) - set(known := self.get_params()):
            raise ValueError(
                f"{type(self).__name__} has no parameter {', '.join(sorted(unknown))}: it has {list(known)}"
            )
        vars(self).update(vars(replace(self, **params)))
        return self
