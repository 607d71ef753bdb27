"""The public name of the plots, which live with the report."""

from memip_torch.report.plots import (
    LABELLED_TYPES,
    plot_baselines,
    plot_convergence,
    plot_forecast,
    plot_influence,
    plot_kernels,
    plot_qq,
)

__all__ = [
    "LABELLED_TYPES",
    "plot_baselines",
    "plot_convergence",
    "plot_forecast",
    "plot_influence",
    "plot_kernels",
    "plot_qq",
]
