"""Run by a test in its own process: repaint int32 labels during a long run, then quit."""

import threading

import napari
import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

from napari_gmm_restore.plugin.widgets.jobs import BackgroundTask

viewer = napari.Viewer()
viewer.add_image(np.random.default_rng(0).normal(size=(50, 256, 256)).astype("f4"), name="a")
mask = viewer.add_labels(np.zeros((256, 256), np.int32), name="a mask")
_, panel = viewer.window.add_plugin_dock_widget("napari-gmm-restore", "Denoise")
panel.use_noise(1)
panel.run.native.click()
[job] = [thread for thread in threading.enumerate() if isinstance(thread, BackgroundTask)]
first_fraction = []


def repaint():
    mask.paint((100, 100), int(mask.data.max()) + 70_000)
    mask.refresh()
    if job.step > 0:
        first_fraction.append(job.step)
    if not job.is_alive() or (len(first_fraction) > 10 and job.step > first_fraction[0]):
        timer.stop()
        print("repainted" if job.is_alive() else "ended early")
        viewer.close()
        QApplication.quit()


timer = QTimer()
timer.timeout.connect(repaint)
timer.start(30)
napari.run()
job.join()
print("cancelled" if job.cancelled or job.outcome.exception() else "ran on")
