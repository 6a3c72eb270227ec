"""The commands that write images: run and zoom."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from ..api.recipe import Recipe
from ..api.registry import METHOD_NAMES
from ..runs.planning import plan_batch
from ..runs.settings import Request
from ..support.parameters import MAX_ZOOM, check_number
from . import options as flags
from .many_files import process
from .recipe_flags import build_recipe, check_inversion, checked_sigma, given_optics, given_psf
from .terminal import reporting


@flags.with_option_flags
def run(
    inputs: flags.Inputs,
    output: flags.Output,
    image: flags.Choice = None,
    stack: flags.Stack = None,
    mask: flags.Mask = None,
    invert_mask: flags.InvertMask = False,
    psf: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Deconvolve with this PSF or bead image; or one for each channel."
        ),
    ] = None,
    beads: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="Deconvolve with the mean of the lone beads in this field; or one for each "
            "channel.",
        ),
    ] = None,
    psf_sigma: Annotated[
        float | None, typer.Option(metavar="S", help="Deconvolve with a Gaussian of S pixels.")
    ] = None,
    optics: Annotated[
        str | None,
        flags.choice(
            "--optics",
            ("auto", "widefield", "confocal", "two-photon"),
            "Deconvolve with the optics that the file states. The next seven flags amend them.",
        ),
    ] = None,
    na: Annotated[float | None, flags.optical("NA", "The numerical aperture.")] = None,
    wavelength: Annotated[
        list[float] | None, flags.optical("NM", "The emission wavelength; or one for each channel.")
    ] = None,
    refractive_index: Annotated[float | None, flags.optical("N", "That of the immersion.")] = None,
    excitation: Annotated[
        list[float] | None, flags.optical("NM", "The laser's wavelength; or one for each channel.")
    ] = None,
    pinhole: Annotated[
        float | None, flags.optical("AU", "A confocal's pinhole, in Airy units.")
    ] = None,
    sample_index: Annotated[
        float | None, flags.optical("N", "The refractive index of the mounting medium.")
    ] = None,
    depth: Annotated[
        float | None, flags.optical("UM", "How deep the specimen lies in that medium.")
    ] = None,
    method: Annotated[str | None, flags.choice("--method", METHOD_NAMES, "Default: auto.")] = None,
    param: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUE", help="A parameter of the method (see below). Repeatable."
        ),
    ] = None,
    sigma: flags.Sigma = None,
    background: flags.Background = None,
    axes: flags.Axes = None,
    spacing: Annotated[
        tuple[float, float, float] | None,
        typer.Option(
            metavar="Z Y X",
            help="The voxel size; for optics, in micrometres. Default: the file's own.",
        ),
    ] = None,
    recipe: flags.RecipeFile = None,
    dtype: flags.Dtype = None,
    form: flags.Format = None,
    variance: flags.Variance = False,
    clusters: flags.Clusters = False,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    **options: Any,
) -> None:
    """Denoise images, and fill their masked pixels.

    To resume an interrupted job, give the same command again.
    """
    with reporting():
        check_inversion(mask, invert_mask)
        if background is not None and sigma is not None:
            raise ValueError("Give only one of --sigma and --background.")
        lens = {"na": na, "refractive_index": refractive_index, "pinhole": pinhole}
        lens |= {"sample_index": sample_index, "depth": depth}
        given = given_optics(optics, wavelength or (), excitation or (), **lens)
        if sum(each is not None for each in (psf or None, beads or None, psf_sigma, given)) > 1:
            raise ValueError("Give only one of --psf, --beads, --psf-sigma and the optics.")
        settings = build_recipe(
            recipe,
            param or (),
            method=method,
            noise=checked_sigma(sigma),
            spacing=spacing,
            judge_colours=False if axes else None,
            psf=given_psf(psf or (), beads or (), psf_sigma),
            **options,
        )
        settings = settings if background is None else replace(settings, noise=None)
        layers = flags.layers(variance, clusters)
        voxel = spacing if given else None  # only optics make it micrometres
        request = Request(
            settings, axes, voxel, None, dtype, layers, overwrite, workers, given, background
        )
        plan = plan_batch(
            request,
            inputs,
            output,
            form=form,
            choice=image,
            stack=stack,
            mask=mask,
            invert_mask=invert_mask,
            accessories=psf or beads or (),
        )
        process(plan, scheduler)


def zoom(
    inputs: flags.Inputs,
    output: flags.Output,
    factor: Annotated[
        int, typer.Option(metavar="N", help=f"The factor, a whole number up to {MAX_ZOOM}.")
    ] = 2,
    sigma: Annotated[
        str, typer.Option(metavar="S|auto", help="Noise to remove as well; auto estimates it.")
    ] = "0",
    background: flags.Background = None,
    image: flags.Choice = None,
    stack: flags.Stack = None,
    axes: flags.Axes = None,
    dtype: flags.Dtype = None,
    form: flags.Format = None,
    variance: flags.Variance = False,
    clusters: flags.Clusters = False,
    overwrite: flags.Overwrite = False,
    seed: flags.Seed = None,
    workers: flags.Workers = None,
) -> None:
    """Enlarge images along Y and X.

    Input pixel i lands on output pixel factor * i.
    """
    with reporting():
        check_number("--factor", factor, 1, MAX_ZOOM, whole=True)
        try:
            level = None if sigma == "auto" else float(sigma)
        except ValueError:
            raise ValueError(f"--sigma must be a number or auto, not {sigma!r}.") from None
        if background is not None and level is not None:
            raise ValueError("--background needs --sigma auto.")
        settings = Recipe(noise=checked_sigma(level), seed=seed or 0)
        layers = flags.layers(variance, clusters)
        request = Request(
            settings, axes, None, factor, dtype, layers, overwrite, workers, background=background
        )
        process(plan_batch(request, inputs, output, form=form, choice=image, stack=stack))
