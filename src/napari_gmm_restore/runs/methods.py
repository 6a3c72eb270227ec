"""A paragraph for a paper's methods, from the record of a restoration."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from ..api.noise_option import noise_from_plain
from ..api.psf import Psf
from ..api.psf_option import each_psf
from ..api.recipe import Recipe
from ..api.registry import resolve_method
from ..formats.mask_files import percent
from ..formats.records import summary_in
from ..inference.settings import Options
from ..measurement.noise.model import NoiseModel
from ..mixture.prior import Prior
from .summary import describe_replaced

# What is cited in the text, and its entry in the list. docs/citations.md has the same works.
REFERENCES = {
    "Niknejad et al. 2015": "M. Niknejad, H. Rabbani, M. Babaie-Zadeh. Image Restoration Using "
    "Gaussian Mixture Models With Spatially Constrained Patch Clustering. IEEE Trans. Image "
    "Processing 24(11), 3624-3636, 2015.",
    "Niknejad et al. 2018": "M. Niknejad, J. Bioucas-Dias, M. A. T. Figueiredo. Image Restoration "
    "Using Conditional Random Fields and Scale Mixtures of Gaussians. arXiv:1807.03027, 2018.",
    "Teodoro et al. 2015": "A. M. A. M. Teodoro, M. S. C. Almeida, M. A. T. Figueiredo. "
    "Single-frame Image Denoising and Inpainting Using Gaussian Mixtures. ICPRAM 2015, 283-288.",
    "PG-LR, 2020": "Image Denoising by Gaussian Patch Mixture Model and Low Rank Patches, 2020.",
    "Richardson 1972": "W. H. Richardson, J. Opt. Soc. Am. 62, 55-59, 1972.",
    "Lucy 1974": "L. B. Lucy, Astron. J. 79, 745-754, 1974.",
    "MacKay 1992": "D. J. C. MacKay, Neural Computation 4, 415-447, 1992.",
    "Veraart et al. 2016": "J. Veraart et al., NeuroImage 142, 394-406, 2016.",
    "Buchanan et al. 2018": "E. K. Buchanan et al., arXiv:1807.06203, 2018.",
    "Richards and Wolf 1959": "B. Richards, E. Wolf, Proc. R. Soc. A 253, 358-379, 1959.",
    "Török et al. 1995": "P. Török, P. Varga, Z. Laczik, G. R. Booker, J. Opt. Soc. Am. A 12, "
    "325-332, 1995.",
}
_MODELS = {
    "auto": "Gaussian models of groups of similar patches (Niknejad et al. 2015) with low-rank "
    "shrinkage (PG-LR, 2020)",
    "linc": "Gaussian models of groups of similar patches (Niknejad et al. 2015)",
    "gmm": "a Gaussian mixture of the image's own patches (Teodoro et al. 2015)",
    "crf": "a random field of Gaussian scale mixtures (Niknejad et al. 2018)",
    "pglr": "a learnt Gaussian mixture of patches with low-rank shrinkage (PG-LR, 2020)",
}
_OPTICS = {
    "na": "NA {:g}",
    "wavelength": "emission {:g} nm",
    "excitation": "excitation {:g} nm",
    "refractive_index": "immersion index {:g}",
    "pinhole": "pinhole {:.3g} Airy units",
    "sample_index": "mounting index {:g}",
    "depth": "depth {:g} µm",
    "aberration": "spherical aberration {:g} waves RMS",
    "rim_transmission": "transmission {:g} at the pupil's rim",
}

_SAID_IN_WORDS = ("quality", "strength", "seed", "keep_known", "share_frames", "judge_colours")


def methods_paragraph(record: Mapping[str, Any]) -> str:
    """Say what was done, with which settings and release, what was filled and what to cite."""
    try:
        text = " ".join(_sentences(record, Recipe.from_json(json.dumps(record["recipe"]))))
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(f"Its record of the restoration is damaged: {error}") from error
    return "\n".join([text, "", "References:", *(v for k, v in REFERENCES.items() if k in text)])


def _sentences(record: Mapping[str, Any], recipe: Recipe) -> Iterator[str]:
    release = record.get("package_version") or record["recipe"].get("package_version")
    tool, axes = f"napari-gmm-restore {release or ''}".strip(), recipe.axes or ""
    if zoom := record.get("zoom"):
        yield f"The image was enlarged {zoom} times with {tool}, using {_MODELS['linc']}."
        yield "The new pixels are predictions, and add no resolution."
    else:
        name = recipe.method if isinstance(recipe.method, str) else type(recipe.method).__name__
        done = "denoised" if recipe.psf is None else "denoised and deconvolved"
        done = "repaired, but not denoised," if recipe._only_fills else done
        yield f"The image was {done} with {tool}, using {_MODELS[name.lower()]}."
        yield f"The settings were {', '.join(_settings(recipe, name.lower()))}."
    if "Z" in axes:
        ratio = recipe.spacing[0] / recipe.spacing[2] if recipe.spacing else 1
        yield f"Slices were restored together as a volume, taken to lie {ratio:.3g} pixels apart."
    if "shifts" in record:
        yield "The frames were registered, and each place was modelled from up to 1,000 of them"
        yield "(Veraart et al. 2016; Buchanan et al. 2018), or from the nearest where that did"
        yield "better. The result was not moved. The errors of frames are not independent."
    elif "T" in axes and recipe.share_frames:
        yield "Neighbouring frames were combined, so their errors are not independent."
    elif "T" in axes:
        yield "Each plane along the unnamed or time axes was restored on its own."
    yield _noise(record, recipe)
    if recipe.stripes and not recipe.keep_known:
        yield "Stripes and ripple were removed."
    if recipe.psf is not None:
        psfs = recipe.psf if isinstance(recipe.psf, tuple) else (recipe.psf,)
        each = [f"channel {n}: {_psf(p)}" if psfs[1:] else _psf(p) for n, p in enumerate(psfs)]
        yield "Deconvolution took Richardson-Lucy steps (Richardson 1972; Lucy 1974),"
        if record.get("version", 1) >= 4:  # earlier releases had no penalty
            yield "with a roughness penalty set by the data (MacKay 1992),"
        yield f"stopped automatically. The point spread function was {'; '.join(each)}."
        if any(record.get("psf_fitted", ())):
            yield "The aberration and the transmission were fitted to the stack."
        if recipe.spacing and any("na" in psf.parameters for psf in each_psf(recipe.psf)):
            sizes = " x ".join(f"{step:.4g}" for step in recipe.spacing[("Z" not in axes) :])
            yield f"It was sampled at {sizes} µm."
    if learned := list(_learned_parts(record, recipe)):
        yield f"These parts were learned beforehand, from other images: {'; '.join(learned)}."
    if replaced := summary_in(record).replaced:
        yield f"{describe_replaced(replaced)} Such values are predictions, not data."
    if not zoom:
        yield _filled(record)
    if cautions := summary_in(record).cautions:
        yield f"The program's check of the result warned: {' '.join(cautions)}"


def _learned_parts(record: Mapping[str, Any], recipe: Recipe) -> Iterator[str]:
    """Name each network and mixture that the record's release ships and that the run has used."""
    version, method = record.get("version", 1), resolve_method(recipe.method, recipe.quality)
    is_auto = recipe.method == "auto" and not record.get("zoom")
    if version >= 3 and record.get("noise_estimated"):
        yield "two small neural networks, fitted to simulations, that tell noise from specimen"
    if version >= 2 and is_auto:
        yield "a small neural network that blends estimate and input, and gives the variance"
    elif version >= 2 and recipe.variance == "calibrated" and recipe.noise != 0:
        yield "a small neural network that gives the variance"
    if version in (2, 3) and recipe.psf is not None:
        yield "small neural networks that steer the deconvolution"
    if (is_auto and recipe.quality == "best") or getattr(method, "prior", "") is None:
        yield "the built-in Gaussian mixture of clean patches"


def _settings(recipe: Recipe, name: str) -> Iterator[str]:
    yield from (f"method {name}", f"quality {recipe.quality}", f"strength {recipe.strength:g}")
    method: Any = recipe.method
    for field in () if isinstance(method, str) else fields(method):
        value = getattr(method, field.name)
        if value != field.default:
            yield "a prior of our own" if isinstance(value, Prior) else f"{field.name} {value}"
    yield f"seed {recipe.seed}"
    for option in fields(Options):
        if option.name not in _SAID_IN_WORDS and getattr(recipe, option.name) != option.default:
            yield f"{option.name} {getattr(recipe, option.name)}"


def _noise(record: Mapping[str, Any], recipe: Recipe) -> str:
    model = noise_from_plain(record["noise"]) if record.get("noise") else recipe.noise
    ways = {
        True: "was estimated from the image as",
        False: "was given as",
        "background": "was measured on an area without specimen as",
        None: "was taken to be",  # older records of the panel hold an estimate as if it were given
    }
    way = ways[record.get("noise_estimated", recipe.noise is None or None)]
    return f"The noise {way} {model if isinstance(model, NoiseModel) else NoiseModel(model or 0)}."


def _psf(psf: Psf | None) -> str:
    if psf is None:
        return "none, so that it was only denoised"
    values = psf.parameters
    if psf.kind == "gaussian":
        return f"a Gaussian of sigma {values['sigma']} pixels"
    if "na" not in values:
        return "given as an image"
    stated = [form.format(values[name]) for name, form in _OPTICS.items() if name in values]
    cited = "Richards and Wolf 1959" + ("; Török et al. 1995" if "sample_index" in values else "")
    kind = psf.kind.replace("_", "-")
    return f"computed for a {kind} microscope with {', '.join(stated)} ({cited})"


def _filled(record: Mapping[str, Any]) -> str:
    if "filled" not in record:
        return "[This release did not record whether pixels were filled. Say so if they were.]"
    if (filled := record["filled"]) is None:
        return (
            "No other pixels were filled." if record.get("replaced") else "No pixels were filled."
        )
    which = "masked or missing pixels"
    if record.get("hot_pixels") and "hot_pixels" not in record["recipe"]:  # as before version 4
        which += ", hot ones included"
    share = filled["share"]
    which = f"Any {which}" if share is None else f"The {which} ({percent(share)} of the image)"
    return f"{which} were filled by {filled['by']}; they are predictions, not data."
