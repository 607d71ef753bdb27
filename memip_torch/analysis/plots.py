"""The public name of the plots, which live with the report."""

from memip_torch.report.figures.checks import plot_convergence, plot_kernel_check, plot_qq
from memip_torch.report.figures.covariates import plot_covariates
from memip_torch.report.figures.curves import plot_baselines, plot_kernels, plot_marks
from memip_torch.report.figures.edges import LABELLED_TYPES, plot_influence, plot_time_scales
from memip_torch.report.figures.forecasts import plot_backtest, plot_forecast
from memip_torch.report.figures.network import plot_network
from memip_torch.report.figures.rate import plot_background, plot_rate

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
