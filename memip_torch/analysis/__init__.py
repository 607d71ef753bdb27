"""Answers from a fitted model: what drives what, how sure that is, whether it fits, and what comes next."""

from memip_torch.analysis.forecasting import Forecast, forecast
from memip_torch.analysis.inference import Uncertainty, uncertainty
from memip_torch.analysis.kernel_integrals import Influence, influence
from memip_torch.analysis.metrics import score
from memip_torch.analysis.report import write_report
from memip_torch.analysis.residuals import GoodnessOfFit, goodness_of_fit

__all__ = [
    "Forecast",
    "GoodnessOfFit",
    "Influence",
    "Uncertainty",
    "forecast",
    "goodness_of_fit",
    "influence",
    "score",
    "uncertainty",
    "write_report",
]
