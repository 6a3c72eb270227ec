from .api import estimate_noise, restore, zoom
from .methods.crf import Crf
from .methods.gmm import Gmm
from .methods.linc import Linc
from .methods.pglr import PgLr
from .mixture.learning import learn_prior
from .mixture.prior import Prior
from .noise.model import NoiseModel
from .plugin.scripting import restore_layer
from .recipe import Recipe
from .result import Result

__version__: str

__all__ = [
    "Crf",
    "Gmm",
    "Linc",
    "NoiseModel",
    "PgLr",
    "Prior",
    "Recipe",
    "Result",
    "estimate_noise",
    "learn_prior",
    "restore",
    "restore_layer",
    "zoom",
]
