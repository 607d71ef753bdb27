"""Answers from a fitted model: what drives what, how sure that is, whether it fits, and what comes next."""

from typing import TYPE_CHECKING, Any

from memip_torch.analysis.causes.attribution import Attribution, attribution
from memip_torch.analysis.checks.lags import KernelCheck, check_kernels
from memip_torch.analysis.checks.residuals import GoodnessOfFit, goodness_of_fit
from memip_torch.analysis.edges.influence import Influence, influence
from memip_torch.analysis.forecasts.backtesting import Backtest, backtest
from memip_torch.analysis.forecasts.forecasting import Forecast, forecast
from memip_torch.analysis.forecasts.prediction import NextEvents, predict_next
from memip_torch.analysis.inference.uncertainty import Uncertainty, uncertainty
from memip_torch.analysis.metrics import score

if TYPE_CHECKING:
    from memip_torch.report.page import write_report

__all__ = [
    "Attribution",
    "Backtest",
    "Forecast",
    "GoodnessOfFit",
    "Influence",
    "KernelCheck",
    "NextEvents",
    "Uncertainty",
    "attribution",
    "backtest",
    "check_kernels",
    "forecast",
    "goodness_of_fit",
    "influence",
    "predict_next",
    "score",
    "uncertainty",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """The report is built on this package, so it is imported only when it is asked for."""
    if name != "write_report":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from memip_torch.report.page import write_report

    return write_report
