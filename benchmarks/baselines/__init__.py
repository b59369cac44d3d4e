"""The methods that arXiv:2504.12260 compares with. Those that are not `COMPILED` run on either device."""

from .coordinate import HAS_NUMBA, fast_2cda, irpn
from .first_order import fista, sparsa
from .newton import altn, assn
from .objective import Objective
from .quasi_newton import projection_l1, pssgb

__all__ = ["BASELINES", "COMPILED", "HAS_NUMBA", "Objective", "baselines_for"]

COMPILED = {"IRPN": irpn, "FAST-2CDA-E": fast_2cda}
BASELINES = {
    "FISTA": fista,
    "SpaRSA": sparsa,
    "AltN": altn,
    "ProjectionL1": projection_l1,
    "PSSgb": pssgb,
    "ASSN": assn,
    **COMPILED,
}
ONLY = {"IRPN": "logistic", "FAST-2CDA-E": "squared", "ASSN": "squared"}


def baselines_for(loss: str) -> list[str]:
    return [name for name in BASELINES if ONLY.get(name, loss) == loss]
