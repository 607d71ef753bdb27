"""The public name of the plots, which live with the report."""

from memip_torch.report.backtest_plot import plot_backtest
from memip_torch.report.baselines import plot_baselines
from memip_torch.report.effect_plots import plot_covariates, plot_marks, plot_time_scales
from memip_torch.report.network import plot_network
from memip_torch.report.plots import (
    LABELLED_TYPES,
    plot_convergence,
    plot_forecast,
    plot_influence,
    plot_kernel_check,
    plot_kernels,
    plot_qq,
)
from memip_torch.report.rate import plot_background, plot_rate

__all__ = [
    "LABELLED_TYPES",
    "plot_background",
    "plot_backtest",
    "plot_baselines",
    "plot_convergence",
    "plot_covariates",
    "plot_forecast",
    "plot_influence",
    "plot_kernel_check",
    "plot_kernels",
    "plot_marks",
    "plot_network",
    "plot_qq",
    "plot_rate",
    "plot_time_scales",
]
