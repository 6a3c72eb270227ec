"""An image's axes and voxel size as they will be used, which the user can correct."""

import math
from dataclasses import replace

from magicgui.widgets import CheckBox, LineEdit

from ...inference.frames.neighbours import time_axis
from ...inference.movies.spans import sharing_hint
from ...runs.settings import Request
from ...support.axes import Layout
from .controls import Form, Message, NumberList
from .panel import ImagePanel

_GUESS = "That is a guess: the image does not name its axes. Type Z for depth, or C for channels."


class AxesForm(Form):
    """Axis letters and their meaning, which a plain 2-D image does without, and the voxel size.

    Only a panel that restores has a box to ``share_frames``, and shows the size.
    """

    def __init__(self, panel: ImagePanel, share_frames: CheckBox | None = None) -> None:
        super().__init__()
        self._panel, self._draft, self.share_frames = panel, panel.draft, share_frames
        self._reading = ""  # the letters that hold unless others are typed
        self.letters = LineEdit(
            tooltip="A letter for each axis. Y, X: the plane. Z: depth, restored as a volume.\n"
            "T: independent frames. C: channels. S: the colours of an RGB image."
        )
        self.spacing = NumberList(
            "Pixel µm",
            "The size of a pixel in the specimen. For a volume: z, y, x.\n"
            "It is used to restore and to measure, and is saved. Grey values come from the file.",
        )
        self.one_picture = CheckBox(
            text="Always restore the colours together",
            tooltip="By default they are restored together only if they show the same detail.\n"
            "Separate stains would lend each other ghosts.",
        )
        self.meaning, self.guess, self.hint, self.remark = (Message() for _ in range(4))
        self.of_stacks = Form()
        self.of_stacks.add("Axes", self.letters)
        for row in (self.meaning, self.guess, self.one_picture):
            self.of_stacks.add("", row)
        self.add("", self.of_stacks)
        if share_frames is not None:
            self.add("", share_frames)
            self.add("", self.hint)
            self.add("Pixel µm", self.spacing)
            self.add("", self.remark)
        self.letters.changed.connect(self._take_letters)
        self.spacing.changed.connect(self._take_size)
        self.one_picture.changed.connect(self._take_colours)
        self._draft.replaced.connect(self._show_entries)
        self._draft.changed.connect(self._explain)
        self._show_entries({"voxel"})
        self._explain()

    def _take_letters(self) -> None:
        typed = self.letters.value.strip().upper()
        self._draft.enter("typed_axes", lambda: None if typed in ("", self._reading) else typed)
        self._take_size()  # a volume needs three

    def _take_size(self) -> None:
        self._draft.enter("voxel", self._typed_size)

    def _typed_size(self) -> tuple[float, ...] | None:
        if not (sizes := self.spacing.numbers()):
            return None
        if len(sizes) > 3 or (len(sizes) < 3 and "Z" in self.letters.value.upper()):
            raise ValueError("Pixel µm must be one size, or for a volume three: z, y, x.")
        if not all(0 < size < math.inf for size in sizes):
            raise ValueError(f"Pixel µm must be above 0, not {self.spacing.value!r}.")
        return (sizes[-1], sizes[-1], *sizes)[-3:]

    def _take_colours(self, together: bool) -> None:
        self._draft.update(axes=self._reading if together else None, judge_colours=not together)

    def _show_entries(self, names: set[str]) -> None:
        """Show what the draft holds of the image that is chosen now."""
        if not names & {"axes", "typed_axes", "voxel"}:
            return
        self._reading = self._draft["axes"] or ""
        if self._panel.image.value is not None:
            source, recipe = self._panel.source(), self._draft.about_the_image().recipe
            untyped = source.request(Request(replace(recipe, share_frames=False)))
            self._reading = source.of_a_layer(untyped.axes_for(source.image))
        self.letters.value = self._draft["typed_axes"] or self._reading
        self.of_stacks.setVisible(len(self._reading) > 2)
        sizes = (self._draft["voxel"] or ())[0 if "Z" in self.letters.value else 1 :]
        if "voxel" in names:
            self.spacing.value = ", ".join(
                map(repr, sizes[:1] if sizes == sizes[:1] * 2 else sizes)
            )

    def _explain(self) -> None:
        """Say what the settings make of the image."""
        for message in (self.meaning, self.guess, self.hint, self.remark):
            message.say("")
        has_time = has_colours = False
        if self._panel.image.value is not None:
            try:
                has_time, has_colours = self._explain_image()
            except ValueError as error:
                self.meaning.say(str(error), "error")
        self.one_picture.visible = has_colours
        if self.share_frames is not None:
            self.share_frames.visible = has_time or self.share_frames.value

    def _explain_image(self) -> tuple[bool, bool]:
        """Also tell whether there are frames to share, and colours to judge."""
        source = self._panel.source()
        # Faults of the optics are told under Deconvolve.
        request, image = source.request(self._draft.about_the_image()), source.image
        request = replace(request, recipe=replace(request.recipe, psf=None), optics=None)
        recipe, own = request.recipe_for(image), replace(request, voxel=None).described(image).voxel
        layout = Layout(tuple(image.data.shape), str(recipe.axes))
        self.meaning.say(_in_words(layout, recipe.share_frames, recipe.judge_colours))
        if image.guessed and not request.stated_axes(image):
            self.guess.say(_GUESS, "warning")
        if not recipe.share_frames:
            self.hint.say(sharing_hint(layout))
        self.spacing.suggest([own[a] for a in "ZYX" if a in own] if {*"YX"} <= {*own} else [])
        self.remark.say("\n".join(request.disagreements(image)), "warning")
        with self.one_picture.changed.blocked():
            self.one_picture.value = not recipe.judge_colours
        return time_axis(layout) is not None, "S" in layout.axes and not request.axes


def _in_words(layout: Layout, shared: bool, judged: bool) -> str:
    """Say how an array with these axes is restored."""
    counts = {
        letter: math.prod(n for n, a in zip(layout.shape, layout.axes, strict=True) if a == letter)
        for letter in layout.axes
    }
    meanings = {
        "T": "frames, helping one another" if shared else "frames, each on its own",
        "C": "channels, each with its own noise",
        "Z": "slices, as one volume",
        "S": "colours, together unless they are stains" if judged else "colours, together",
    }
    parts = [f"{counts[a]} {words}" for a, words in meanings.items() if counts.get(a, 1) > 1]
    return "; ".join([f"{counts['Y']} x {counts['X']} pixels", *parts])
