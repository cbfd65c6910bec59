"""The panel that runs a job on a layer, off the main thread, and shows what it found."""

from collections.abc import Callable
from html import escape
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, cast

import napari
from napari.layers import Image, Labels, Points
from napari.qt.threading import create_worker
from qtpy import QtWidgets as qt
from qtpy.QtCore import Signal

from unpaired._errors import InputError
from unpaired._progress import Pace, Progress
from unpaired.napari.placement import KEY, Placement, seems_volume
from unpaired.napari.settings import FIELDS, FINDER, JOBS, in_words, read_settings
from unpaired.napari.sources import Source
from unpaired.reading.names import TIME_UNITS

if TYPE_CHECKING:
    from unpaired.napari.jobs import JobOutcome

_WELCOME = (
    "Choose an Image, Labels or Points layer, and run. Empty fields are learnt from the data. To "
    "try it, open File ▸ Open Sample ▸ unpaired."
)
_AMBER, _RED = "#d98e04", "#e5534b"  # both read on the dark and the light theme


class _Cancelled(Exception):
    """Raised in the worker's thread, at the job's next report of progress."""


class JobPanel(qt.QWidget):
    """Runs `locate`, `flow`, `diffusion` or `coloc`. `outcome.result` is the last job's result."""

    _progressed = Signal(str, float)

    def __init__(self, napari_viewer: napari.Viewer):
        super().__init__()
        self._viewer, self._worker, self._stop, self._pace = napari_viewer, None, Event(), Pace()
        self.outcome: JobOutcome | None = None
        self.job, self.layer, self.second, self.first_axis = (qt.QComboBox() for _ in range(4))
        for name, label in JOBS.items():
            self.job.addItem(label, name)
        self.first_axis.addItems(["time", "depth"])
        self.fields = {name: _field(name) for name in FIELDS}
        self.run_button, self.cancel_button, self.save_button = map(
            qt.QPushButton, ("Run", "Cancel", "Save report…")
        )
        self.stage, self.bar, self.text = qt.QLabel(), qt.QProgressBar(), qt.QTextBrowser()
        self._lay_out()
        self.job.currentIndexChanged.connect(self._show_fields)
        self.second.currentIndexChanged.connect(self._show_fields)
        self.first_axis.currentIndexChanged.connect(self._show_fields)
        self.layer.currentIndexChanged.connect(self._take_layer)
        self.run_button.clicked.connect(self.run)
        self.cancel_button.clicked.connect(self.cancel)
        self.save_button.clicked.connect(self._ask_and_save)
        self._progressed.connect(self._show_progress)
        self._closed = Event()
        for flag in (self._stop, self._closed):  # a destroyed panel's own slots are not called
            self.destroyed.connect(lambda *_, flag=flag: flag.set())
        for event in ("inserted", "removed", "reordered"):
            getattr(napari_viewer.layers.events, event).connect(self._list_layers)
        self._list_layers()
        self._set_busy(False)
        self.text.setPlainText(_WELCOME)

    def _lay_out(self) -> None:
        self._form = form = qt.QFormLayout()
        form.setFieldGrowthPolicy(qt.QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        choices = {"Job": self.job, "Layer": self.layer, "Second channel": self.second}
        for label, box in (choices | {"First axis": self.first_axis}).items():
            box.setSizeAdjustPolicy(box.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
            form.addRow(label, box)
        for name, field in self.fields.items():
            form.addRow(FIELDS[name].label, field)
        buttons, column = qt.QHBoxLayout(), qt.QVBoxLayout(self)
        for button in (self.run_button, self.cancel_button, self.save_button):
            buttons.addWidget(button)
        column.addLayout(form)
        column.addLayout(buttons)
        column.addWidget(self.stage)
        column.addWidget(self.bar)
        column.addWidget(self.text, stretch=1)
        self.stage.setWordWrap(True)
        self.text.setOpenLinks(False)
        self.text.setMinimumSize(300, 200)
        self.setSizePolicy(qt.QSizePolicy.Policy.Preferred, qt.QSizePolicy.Policy.Expanding)

    @property
    def is_running(self) -> bool:
        """Whether a job runs, or a report is being written."""
        return self._worker is not None

    def run(self) -> None:
        """Start the chosen job."""
        job, is_volume = self.job.currentData(), self.first_axis.currentText() == "depth"
        layers = self._chosen()
        try:
            if None in layers:
                raise InputError("there is no layer to work on. Open an image, labels or points.")
            sources = [Source.of(layer, is_volume) for layer in layers]
            settings = read_settings({name: _text(self.fields[name]) for name in self._needed()})
        except InputError as error:
            self._show_error(error)
            return

        def work(progress: Progress) -> "JobOutcome":
            from unpaired.napari.jobs import run_job  # slow to import, so not on the main thread

            return run_job(job, sources, settings, progress)

        self._start(work, self._show_outcome)

    def cancel(self) -> None:
        """Stop the job at its next report of progress. It then adds no layer."""
        self._stop.set()
        self.cancel_button.setEnabled(False)
        self.stage.setText("Stopping…")

    def save_report(self, path: Path) -> None:
        """Start to write the last job's report."""
        outcome = self.outcome
        if outcome is not None:
            saved = f"The report is in {path}."
            self._start(lambda _: outcome.save_report(path), lambda _: self.stage.setText(saved))
            self.cancel_button.setEnabled(False)
            self.stage.setText("Writing the report…")

    def _ask_and_save(self) -> None:
        name, _ = qt.QFileDialog.getSaveFileName(self, "Save report", "report.html", "*.html")
        if name:
            self.save_report(Path(name))

    def _start(self, work: Callable[[Progress], Any], then: Callable[[Any], None]) -> None:
        if self.is_running:
            return
        stop, report = self._stop, self._progressed.emit
        stop.clear()

        def progress(stage: str, done: float) -> None:
            if stop.is_set() or worker.abort_requested:  # napari asks that when it quits
                raise _Cancelled
            report(stage, done)

        def guarded() -> tuple[Any, Exception | None]:
            try:
                return work(progress), None
            except Exception as error:  # superqt would drop a RuntimeError, and never finish
                return None, error

        self._then: Callable[[Any], None] = then
        self._worker = worker = create_worker(guarded, _start_thread=False)
        worker.returned.connect(self._finish)
        self._pace = Pace()
        self._set_busy(True)
        self.stage.setText("Starting…")
        worker.start()

    def _finish(self, returned: tuple[Any, Exception | None]) -> None:
        (value, error), self._worker = returned, None
        self.stage.setText("Cancelled." if self._stop.is_set() else "")
        try:
            if self._stop.is_set():
                return
            if error is None:
                self._then(value)
            else:
                self._show_error(error)
                if not isinstance(error, InputError | OSError | MemoryError):
                    raise error  # a fault of the plugin: napari shows its traceback
        finally:
            self._set_busy(False)

    def _set_busy(self, busy: bool) -> None:
        self.run_button.setEnabled(not busy)
        self.cancel_button.setEnabled(busy)
        self.save_button.setEnabled(not busy and self.outcome is not None)
        self.bar.setRange(0, 0)
        self.bar.setVisible(busy)

    def _show_progress(self, stage: str, done: float) -> None:
        if self.is_running and not self._stop.is_set():
            self._pace.note(stage, done)
            self.stage.setText(", ".join(filter(None, [stage, self._pace.time_left()])))
            self.bar.setRange(0, 100)
            self.bar.setValue(round(100 * done))

    def _show_outcome(self, outcome: "JobOutcome") -> None:
        self.outcome = outcome
        parts = [f"<p>{escape(text)}</p>" for text in outcome.finding]
        parts[1:1] = [_marked("Warning", _AMBER, text) for text in outcome.warnings]
        parts += [f"<p><small>{escape(text)}</small></p>" for text in outcome.notes]
        self.text.setHtml(f"<p><b>{escape(outcome.source)}</b></p>" + "".join(parts))
        for data, options, kind in outcome.layers:
            getattr(self._viewer, f"add_{kind}")(data, **options)

    def _show_error(self, error: Exception) -> None:
        if isinstance(error, MemoryError):
            error = InputError("the machine ran out of memory. Use fewer frames.")
        if isinstance(error, OSError) and self.outcome is not None:
            self.stage.setText(in_words(str(error)))  # the finding stays, to be saved elsewhere
        else:
            self.text.setHtml(_marked("Error", _RED, in_words(error)))

    def _chosen(self) -> list[Any]:
        boxes = (self.layer, self.second)[: 1 + (self.job.currentData() == "coloc")]
        return [self._layer_of(box) for box in boxes]

    def _layer_of(self, box: qt.QComboBox) -> Any:
        return next(
            (each for each in self._viewer.layers if str(id(each)) == box.currentData()), None
        )

    def _needed(self) -> list[str]:
        has_image = any(isinstance(layer, Image) for layer in self._chosen())
        job = self.job.currentData()
        return [n for n, f in FIELDS.items() if job in f.jobs and (has_image or n not in FINDER)]

    def _list_layers(self, _: object = None) -> None:
        """Offer the layers that hold particles. What was chosen stays chosen."""
        if self._closed.is_set():  # the viewer outlives the panel, and still reports to it
            return
        layers = [
            layer
            for layer in self._viewer.layers
            if isinstance(layer, Image | Labels | Points)
            and "quantity" not in layer.metadata.get(KEY, {})
        ]
        before = self.layer.currentData()
        for place, box in enumerate((self.layer, self.second)):
            kept = box.currentData()
            box.blockSignals(True)
            box.clear()
            for layer in layers:
                box.addItem(layer.name, str(id(layer)))
            found = box.findData(kept)
            is_free = found < 0 or (place == 1 and kept == self.layer.currentData())
            other = int(place == 1 and self.layer.currentIndex() == 0)
            box.setCurrentIndex(min(other, len(layers) - 1) if is_free else found)
            box.blockSignals(False)
        for layer in layers:
            layer.events.name.connect(self._list_layers)
        if before == self.layer.currentData():
            self._show_fields()
        else:
            self._take_layer()

    def _take_layer(self, _: object = None) -> None:
        layer = self._layer_of(self.layer)
        self.first_axis.setCurrentIndex(int(layer is not None and seems_volume(layer)))
        self._show_fields()

    def _show_fields(self, _: object = None) -> None:
        layers, needed = self._chosen(), self._needed()
        shown: dict[qt.QWidget, bool] = {
            field: name in needed for name, field in self.fields.items()
        }
        shown[self.second] = len(layers) == 2
        shown[self.first_axis] = any(layer is not None and layer.ndim == 3 for layer in layers)
        for field, is_shown in shown.items():
            for part in (field, cast(qt.QWidget, self._form.labelForField(field))):
                part.setVisible(is_shown)
        own = _own_scales(layers[0], self.first_axis.currentText() == "depth")
        for name in ("pixel_size", "frame_time"):
            text = f"{own[name]:g}, from the layer" if own.get(name) else FIELDS[name].empty
            self.fields[name].setPlaceholderText(text)


def _own_scales(layer: Any, is_volume: bool) -> dict[str, float | None]:
    if layer is None or layer.ndim > 4:
        return {}
    placement, facts = Placement.of(layer, is_volume), layer.metadata.get(KEY, {})
    stated = (facts.get("frame_time") or 0) * TIME_UNITS.get(facts.get("time_unit"), 0)
    return {"pixel_size": placement.pixel_size, "frame_time": placement.frame_time or stated}


def _field(name: str) -> qt.QComboBox | qt.QLineEdit:
    setting = FIELDS[name]
    field = qt.QComboBox() if setting.choices else qt.QLineEdit()
    if isinstance(field, qt.QComboBox):
        field.addItems([setting.empty, *setting.choices])
    else:
        field.setPlaceholderText(setting.empty)
    field.setToolTip(setting.help)
    return field


def _text(field: qt.QComboBox | qt.QLineEdit) -> str:
    if isinstance(field, qt.QComboBox):
        return field.currentText() if field.currentIndex() else ""
    return field.text()


def _marked(label: str, colour: str, text: str) -> str:
    return f'<p><b style="color: {colour}">{label}:</b> {escape(text)}</p>'
