"""`fit`: from events to a model."""

from __future__ import annotations

from typing import Any

from tqdm import tqdm

from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events


def fit(
    events: Events, validation: Events | None = None, *, progress: bool | None = None, **settings: Any
) -> FitResult:
    """Fit a Hawkes process. Whatever is not given is learned from `events`; `validation` decides between models.

    Args:
        progress: show a bar. By default one is shown in a terminal, if the fit takes more than a second.
        order, alpha, rates: the kernels' rates: `alpha, 2 alpha .. order alpha`, or any list.
        spacing, max_order: "paper" or "geometric", and the highest order, for rates that are chosen.
        baseline_rates, origin, period, harmonics: the baselines' functions, as in `HawkesExpBasis`.
        objective: "relaxed" or "exact".
        link, link_scale, floor: as in `HawkesExpBasis`.
        penalty: the strength of a ridge, which then replaces the learned prior. 0 is the paper's estimator.
        prior: "ridge" tunes a ridge only.
        skip_first: take each sequence's first event as history. By default, only if events open all the windows.
        repeats: False if a type occurs at most once in a sequence.
        mask: `[target, source]`, false or 0 for the edges that can't exist.
        nonnegative: keep every kernel at zero or above, as tick and ETAS do.
        interactions: let effects depend on the last events and saturate, by default under the log link. For prediction.
        cycles, drift, levels, outages: True or False forces a rival of influence into the model, or keeps it out.
            By default a drift enters only if it recurs in several sequences; `uncertainty` weighs one that doesn't.
        ties: "keep" or "merge" events of one type at one time. By default they are merged if they are repeated rows.
        features: further instances of `model.features.base.Feature`.
        solver: "newton" or "lbfgs". hessian: "whole" differentiates each target's whole objective twice.
        initial: "multiplicative" is the paper's non-negative start. path: reach a given order through 1, 2 and so on.
        tolerance, max_steps: stop at this gap to the optimum, in nats per target, or after so many steps.
        effort: scales how long the evidence is pursued, and on how many nodes a smooth link is integrated.
        layout: "dense" or "sparse" statistics. memory_budget: bytes of them to keep; the rest is streamed.
        seed: of the split and the samples.
    """
    estimator = Estimator(events, validation, Settings.of(**settings))
    with tqdm(
        desc="fit", unit=" steps", delay=1.0, leave=False, disable=None if progress is None else not progress
    ) as bar:
        while not estimator.done:
            estimator.step()
            status = estimator.status
            bar.set_postfix_str(
                f"trial {status.trial + 1} ({status.stage}), log-likelihood {status.log_likelihood:.4f}", refresh=False
            )
            bar.update()
    return estimator.result()
