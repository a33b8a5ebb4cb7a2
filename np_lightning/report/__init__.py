"""Plots of a calibration, and the one-page report made of them."""

from np_lightning.report.page import write_report
from np_lightning.report.plots import plot_milder_noise, plot_np_roc, plot_scores

__all__ = ["plot_milder_noise", "plot_np_roc", "plot_scores", "write_report"]
