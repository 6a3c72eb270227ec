"""The methods by name. A new method is one file and one line here."""

from typing import Any

from ..priors.auto import QUALITIES, Auto
from ..priors.crf import Crf
from ..priors.gmm import Gmm
from ..priors.linc import Linc
from ..priors.pglr import PgLr
from ..priors.protocol import Method

METHODS: dict[str, Any] = {
    "linc": Linc,
    "crf": Crf,
    "gmm": Gmm,
    "pglr": PgLr,
}
METHOD_NAMES = ("auto", *METHODS)
_HOLE_MODELS = {"linc": "groups", "crf": "random field", "gmm": "mixture", "pglr": "classes"}

__all__ = ["METHODS", "METHOD_NAMES", "QUALITIES", "filled_by", "resolve_method"]


def resolve_method(method: Any, quality: str) -> Method:
    """Turn a name into that method's defaults, and pass an instance through."""
    if isinstance(method, str) and method in METHOD_NAMES:
        method = Auto(quality) if method == "auto" else METHODS[method]()
    elif not isinstance(method, tuple(METHODS.values())):
        raise (ValueError if isinstance(method, str) else TypeError)(
            f"method must be one of {', '.join(map(repr, METHOD_NAMES))}, or an instance such as "
            f"Linc(patch_size=8), not {method!r}."
        )
    resolved: Method = method
    return resolved


def filled_by(method: Any, quality: str) -> str:
    """Return the words that truthfully complete "Painted holes were filled by ..."."""
    resolved = resolve_method(method, quality)
    for name, model in _HOLE_MODELS.items():
        if isinstance(resolved, METHODS[name]):
            return f"{name}'s {model}, from a kriging start"
    return "kriging" if quality == QUALITIES[0] else "kriging, then groups of similar patches"
