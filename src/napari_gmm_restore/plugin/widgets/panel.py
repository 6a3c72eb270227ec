"""What the four panels share: a place in the window, a job with its messages, and an image."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

from magicgui.widgets import Container, Widget
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes
from psygnal import Signal
from qtpy.QtCore import QCoreApplication, Qt
from qtpy.QtWidgets import (
    QApplication,
    QDockWidget,
    QFrame,
    QMainWindow,
    QProgressBar,
    QScrollArea,
    QVBoxLayout,
    QWidget,
)
from superqt.utils import qdebounced

from ...api.recipe import Recipe
from ...formats.image import ImageFile
from ...kernels.compiled import is_compiled
from ...runs.draft import Draft
from ...runs.settings import Request
from ...runs.summary import headline, particulars
from ...support.progress import Progress
from ..layers.describing import describe, is_input
from ..layers.showing import show_run
from ..layers.source import Outcome, Source, show_in_size
from .choices import ImageChoice, LayerChoice, MaskChoice, chosen
from .controls import Form, Message, Section, button
from .help import ManualWindow
from .jobs import (
    BAR_STEPS,
    BackgroundTask,
    Runner,
    explain,
    once_compiled,
    start_compiling,
    wait_while,
)

FINDING = "Looking for beads..."
COMPILING = "Compiling for this computer. Only the first run after installing waits for this."
_MIN_WIDTH = 310
_MOST_WARNINGS = 8


@contextmanager
def _drawing_once(widget: QWidget) -> Iterator[None]:
    """Put off drawing the widget's window: each new layer would have it drawn again."""
    while parent := widget.parentWidget():  # also past a floating dock
        widget = parent
    widget.setUpdatesEnabled(False)
    try:
        yield
    finally:
        with suppress(RuntimeError):  # the window was closed meanwhile
            widget.setUpdatesEnabled(True)


def _unwrapped(viewer: ViewerModel) -> ViewerModel:
    """napari passes a proxy, whose layers are not identical to the viewer's own."""
    return getattr(viewer, "__wrapped__", viewer)


class Panel(Container[Widget]):
    """A dock widget with one background job. Subclasses define `_build` and `_run`.

    A viewer has one of each kind, and they stand as tabs of one another.
    """

    layers_changed, docked, closed = Signal(), Signal(), Signal()
    _docked: ClassVar[WeakValueDictionary[int, "Panel"]] = WeakValueDictionary()

    run_tooltip = ""
    help_page = "panel.md"

    def __new__(cls, napari_viewer: ViewerModel) -> Self:
        """Return the viewer's open panel of this kind, if it has one.

        napari names a dock by the way it was opened, and would make a copy for each name.
        """
        same = cls.panels_in(_unwrapped(napari_viewer))
        return same[0] if same else super().__new__(cls)

    def __init__(self, napari_viewer: ViewerModel) -> None:
        if "viewer" in vars(self):
            return
        super().__init__(labels=False)
        self.viewer = _unwrapped(napari_viewer)
        self._dock: QDockWidget | None = None
        self._tabbing = qdebounced(self._become_a_tab, 0, parent=self.native)
        self._set_up()
        self._build()
        start_compiling()
        self._listen(True)
        # Closing a dock sends no closeEvent; it only takes the widget out of the window.
        self.native_parent_changed.connect(self._moved)

    @classmethod
    def panels_in(cls, viewer: ViewerModel) -> list[Self]:
        """Return the panels of this kind that are open in a viewer's window."""
        panels = cls._docked.values()
        return [one for one in panels if isinstance(one, cls) and one.viewer is viewer]

    def _set_up(self) -> None:
        self.form = Form()
        self.message, self.warning, self.next_step, self.details = (Message() for _ in range(4))
        self.more = Section("Details", "What was found, filled and fitted.")
        self.more.form.add("", self.details)
        self.more.hide()
        self.progress = QProgressBar()
        self.progress.setRange(0, BAR_STEPS)
        self.progress.hide()
        self.run = button("Run", self.run_tooltip, self.when_ready(self._run))
        self.cancel = button("Cancel", "Stop the job. No layer is added or changed.", self.stop)
        self.cancel.enabled = False
        self.help = button("Help", "Open the manual.", self.guarded(self._open_manual))
        self.remedy = button("", "Do as the message says.", self.guarded(self._take_offer))
        self.remedy.visible = False
        self._offered: Callable[[], object] | None = None
        self.manual: ManualWindow | None = None
        self._layer_choices: list[LayerChoice] = []
        layers = self.viewer.layers
        # napari's events with their callbacks, which are connected while the panel is docked.
        self.subscriptions: list[tuple[Any, Callable[..., None]]] = [
            (layers.events, self._on_layer_event),
            (layers.selection.events.active, self._follow_selection),
        ]
        self._sources: Sequence[Layer] = ()
        self._deliver: Callable[[Any], None] | None = None
        self._listening = False
        self._runner = Runner(self.native)
        self._add_scroll_area()

    def guarded(self, action: Callable[[], object]) -> Callable[[], None]:
        """Return ``action`` with its refusals shown in the panel instead of raised."""

        def call() -> None:
            with self._showing_errors():
                action()

        return call

    def when_ready(self, action: Callable[[], None]) -> Callable[[], None]:
        """Like `guarded`, for an action that reads settings which may still be worked out."""
        return self.guarded(action)

    def start(
        self,
        text: str,
        work: Callable[[Progress], Any],
        deliver: Callable[[Any], None],
        sources: Sequence[Layer],
        *,
        compiles: bool = True,
    ) -> None:
        """Run ``work`` in the background and ``deliver`` its value, unless a source is deleted."""
        self._sources, self._deliver = sources, deliver
        if self.native.isAncestorOf(QApplication.focusWidget()):
            self.native.setFocus()  # which passes keys on to napari, as a text field would not
        self._set_busy(True)
        self.reveal(self.progress)
        self.report(COMPILING if compiles and not is_compiled() else text)
        self._runner.start(once_compiled(work) if compiles else work, self._finish, self._advance)

    def check_idle(self) -> None:
        """Refuse a second job, which would end the first."""
        if not self.run.enabled:
            raise ValueError("A job is running. Wait for it, or cancel it, and then try again.")

    def _scroll_to(self, widget: QWidget) -> None:
        self.scroll.ensureWidgetVisible(widget)

    def stop(self, reason: str = "Cancelled.") -> None:
        """Cancel the job, if there is one."""
        if self._deliver is not None:
            self._runner.cancel()
            self._sources, self._deliver = (), None
            self._set_busy(False)
            self.report(reason)

    def report(self, text: str, warnings: Sequence[str] = (), details: str = "") -> None:
        """Replace the panel's message and warnings, and the details that it shows on request."""
        self.details.say(details)
        self.next_step.hide()
        self.more.setVisible(bool(details))
        self.message.say(text)
        self._warn(warnings)
        self.warning.setToolTip("")
        self.remedy.visible, self._offered = False, None

    def offer(self, words: str, action: Callable[[], object]) -> None:
        """Put a button under the message, until the next one."""
        self.remedy.text, self._offered = words.replace("&", "&&"), action
        self.remedy.visible = True
        self.reveal(self.remedy.native)

    def _take_offer(self) -> None:
        if self._offered is not None:
            self._offered()

    def reset_choices(self, *_: Any) -> None:
        """Bring the lists of layers up to date."""
        for choice in self._layer_choices:
            choice.reset_choices()

    def _warn(self, notes: Sequence[str]) -> None:
        self.warning.say("\n".join(filter(None, notes)), "warning")

    def _build(self) -> None:
        raise NotImplementedError

    def _run(self) -> None:
        raise NotImplementedError

    def layer_choice(self, listed: Callable[[Layer], bool], tooltip: str) -> LayerChoice:
        """Return a list of some layers, or none, that stays up to date."""
        choice = LayerChoice(lambda: [None, *filter(listed, self.viewer.layers)], tooltip)
        self._layer_choices.append(choice)
        return choice

    def _adopt(self, *names: str) -> None:
        """Make controls children of this container. Call it before laying them out."""
        for name in names:
            control = getattr(self, name)
            control.name = name
            self.append(control)

    def _inputs(self, kind: Any) -> list[Any]:
        return [one for one in self.viewer.layers if isinstance(one, kind) and is_input(one)]

    def _add_run_rows(self, *after: Widget | QWidget) -> None:
        self.form.add("", self.run, self.cancel, self.help)
        for row in (
            self.progress,
            self.message,
            self.warning,
            self.remedy,
            self.next_step,
            self.more,
            *after,
        ):
            self.form.add("", row)

    def _open_manual(self) -> None:
        self.manual = self.manual or ManualWindow(self.native)
        self.manual.open(self.help_page)

    def _add_scroll_area(self) -> None:
        page = QWidget()
        column = QVBoxLayout(page)
        column.setContentsMargins(6, 4, 6, 4)
        column.addWidget(self.form)
        column.addStretch()
        self.scroll = QScrollArea()
        self.scroll.setFrameShape(QFrame.Shape.NoFrame)
        self.scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.scroll.setWidgetResizable(True)
        self.scroll.setMinimumWidth(_MIN_WIDTH)
        self.scroll.setWidget(page)
        # Scrolling to a control must wait until the panel has been laid out.
        self.reveal = qdebounced(self._scroll_to, 20, parent=page)
        self.margins = (0, 0, 0, 0)
        self.native.layout().addWidget(self.scroll)

    def _moved(self, parent: object) -> None:
        self._listen(parent is not None)
        left, dock = self._dock, self.native.parentWidget()
        self._dock = dock if isinstance(dock, QDockWidget) else None
        self._docked.pop(id(self), None)
        if self._dock is None:
            return
        self._docked[id(self)] = self
        if left is not None and left is not dock:
            self.viewer.window.remove_dock_widget(left)
        self._tabbing()  # napari has yet to add the dock to its window

    def _become_a_tab(self) -> None:
        dock = self._dock
        window = None if dock is None else dock.parentWidget()
        if dock is None or not isinstance(window, QMainWindow) or window.tabifiedDockWidgets(dock):
            return
        for other in (one._dock for one in Panel.panels_in(self.viewer) if one is not self):
            if other is None or other.isHidden() or other.isFloating() or dock.isFloating():
                continue
            if window.dockWidgetArea(other) == window.dockWidgetArea(dock):
                window.tabifyDockWidget(other, dock)
                for one in Panel.panels_in(self.viewer):  # the one opened last is in front
                    if one._dock is not None:
                        one._dock.raise_()
                return

    def _listen(self, docked: bool) -> None:
        if docked == self._listening:
            return
        self._listening = docked
        for emitter, follow in self.subscriptions:
            (emitter.connect if docked else emitter.disconnect)(follow)
        if not docked:
            self.stop()
        (self.docked if docked else self.closed).emit()

    def _follow_selection(self) -> None:
        for choice in self._layer_choices:
            if isinstance(choice, ImageChoice):
                choice.follow_selection()

    def _on_layer_event(self, event: Any) -> None:
        # The list passes on its layers' events; only newer versions have one for renaming.
        if event.type not in ("inserted", "removed", "name", "blending"):
            return
        self.reset_choices()
        self.layers_changed.emit()
        for layer in self._sources:
            if layer not in self.viewer.layers:
                self.stop(f"Cancelled, because '{layer.name}' was deleted.")

    def _set_busy(self, busy: bool) -> None:
        self.run.enabled = not busy
        self.cancel.enabled = busy
        self.progress.setValue(0)
        self.progress.setVisible(busy)

    def _advance(self, job: BackgroundTask) -> None:
        self.progress.setValue(job.step)
        self.progress.setFormat(f"{job.subject.replace('%', '% ')}  %p%".strip())

    def _finish(self, job: BackgroundTask) -> None:
        deliver, self._deliver, self._sources = self._deliver, None, ()
        self.cancel.enabled = False
        try:
            if error := job.outcome.exception():
                self._show_error(error)
            elif deliver is not None:
                with self._showing_errors():
                    deliver(job.outcome.result())
            notes = list(dict.fromkeys([*job.warnings, *self.warning.text().splitlines()]))
            if len(notes) > _MOST_WARNINGS:  # of a folder
                self.warning.setToolTip("\n".join(notes))
                notes[_MOST_WARNINGS - 1 :] = ["Point here for the other warnings."]
            self._warn(notes)
        finally:
            self._set_busy(self._deliver is not None)  # delivering may have started another job

    @contextmanager
    def _showing_errors(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, TypeError, OSError, MemoryError) as error:
            self._show_error(error)

    def _show_error(self, error: BaseException) -> None:
        self.report("")
        self.message.say(explain(error), "error")
        self.reveal(self.message)


class ImagePanel(Panel):
    """A panel whose settings, in its ``draft``, apply to a chosen image and its fellow channels."""

    image_tooltip = ""

    def _set_up(self) -> None:
        self.draft = Draft()
        super()._set_up()
        self.image = ImageChoice(self.viewer, partial(self._inputs, Image), self.image_tooltip)
        self._layer_choices.append(self.image)
        self.image.changed.connect(self._turn_to_image)
        self._turn_to_image()

    def source(self) -> Source:
        chosen(self.image)
        return Source.of(self.image.channels())

    def request(self) -> Request:
        """Return the checked settings, with the axes of `source` if there is an image."""
        asked = self.draft.request()
        return asked if self.image.value is None else self.source().request(asked)

    def axes(self) -> str:
        """Return the letters that the chosen layer is taken to have."""
        source = self.source()
        request = source.request(self.draft.about_the_image())
        return str(source.of_a_layer(request.axes_for(source.image)))

    def layer_file(self) -> ImageFile:
        """Describe the chosen layer by itself, to line a file of marks up with it."""
        return Request(Recipe(), self.axes()).described(describe(chosen(self.image)))

    def when_ready(self, action: Callable[[], None]) -> Callable[[], None]:
        """Put ``action`` off while beads are being found, rather than freeze the window."""

        def call() -> None:
            if not self.draft.is_pending:
                return action()
            self.check_idle()
            waiting = partial(wait_while, lambda: self.draft.is_pending)
            return self.start(FINDING, waiting, lambda _: action(), [], compiles=False)

        return self.guarded(call)

    def show_in_typed_size(self, *paint: Layer | None) -> None:
        """Give the image, and the layers that lie on it, the voxel size that was typed."""
        self.draft.check("voxel")
        if voxel := self.draft["voxel"]:
            sizes = dict(zip("ZYX", voxel, strict=True))
            show_in_size(self.viewer, self.image.channels(), self.axes(), sizes, paint)

    def show_outcome(self, outcome: Outcome) -> None:
        """Show the layers of a run, letting the window respond between one and the next."""
        sources, run = outcome.layers, outcome.run
        with _drawing_once(self.native):
            steps = show_run(self.viewer, sources, run, outcome.channel_axis)
            while self._listening and set(sources) <= set(self.viewer.layers) and next(steps, None):
                QCoreApplication.processEvents()
        models = run.noise.channels if sources[1:] else [run.noise]
        names = [f" in {one.name}" for one in sources] if sources[1:] else [""]
        how = "Estimated" if run.facts["noise_estimated"] else "Given"
        noises = [f"{how}{name}: {model}." for name, model in zip(names, models, strict=False)]
        details = "\n".join([*particulars(run), *noises])
        self.report(
            headline(run, outcome.seconds), [*outcome.notes, *run.summary.cautions], details
        )

    def _mask_choice(self, tooltip: str) -> LayerChoice:
        choice = MaskChoice(
            self.viewer, partial(self._inputs, Labels | Shapes), self.image, tooltip
        )
        self._layer_choices.append(choice)
        return choice

    def _turn_to_image(self) -> None:
        self.draft.turn_to(next(iter(self.image.channel_ids()), None))
