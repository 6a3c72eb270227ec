from .api.learning import learn_prior
from .api.objects.finding import find_objects
from .api.objects.measuring import measure_objects
from .api.psf import Psf
from .api.recipe import Recipe
from .api.repeating import repeats
from .api.restoring import estimate_noise, restore
from .api.result import Result
from .api.zooming import zoom
from .measurement.noise.model import NoiseModel
from .mixture.prior import Prior
from .plugin.layers.opening import open_layers
from .plugin.scripting import restore_layer
from .priors.crf import Crf
from .priors.gmm import Gmm
from .priors.linc import Linc
from .priors.pglr import PgLr

__version__: str

__all__ = [
    "Crf",
    "Gmm",
    "Linc",
    "NoiseModel",
    "PgLr",
    "Prior",
    "Psf",
    "Recipe",
    "Result",
    "estimate_noise",
    "find_objects",
    "learn_prior",
    "measure_objects",
    "open_layers",
    "repeats",
    "restore",
    "restore_layer",
    "zoom",
]
