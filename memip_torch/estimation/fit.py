"""`fit`: from events to a model."""

from __future__ import annotations

from typing import Any

import torch
from tqdm import tqdm

from memip_torch.estimation.estimator import Estimator
from memip_torch.estimation.result import FitResult
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events


def fit(
    events: Events, validation: Events | None = None, *, progress: bool | None = None, **settings: Any
) -> FitResult:
    """Fit a Hawkes process of `d` types. What you give is kept, and the rest is chosen from the events.

    It runs on the events' device, and uses all the marks and covariates that they carry. A fit that does not converge
    gives a `FitWarning` that says what to do. With the rates and the penalty both given, nothing is added to the model
    unless you ask for it: `fit(events, order=5, alpha=1.0, objective="relaxed", penalty=0.0)` is the paper's estimator.

    Args:
        events: from `read_events`, `Events.from_arrays` or `simulate`.
        validation: further events, which then decide between models. The default fit needs none. Types are matched by
            name, and one that occurs only here gets a constant rate and a note.
        progress: show a bar. By default one is shown in a terminal, if the fit takes more than a second.

    What you know of the events:
        nonnegative (False): keep every kernel at zero or above, as tick and ETAS do. Not with interactions or L-BFGS.
        mask (None): `[target, source]`, false or 0 for the edges that can't exist.
        repeats (True): False if a type occurs at most once in a sequence. Its intensity is zero from then on.
        skip_first (None): take each sequence's first event as history. By default, if there are two windows or more,
            and an event opens each.
        ties (None): "keep" or "merge" events of one type at one time. By default, merge if they are repeated rows.

    Rivals of influence. None lets the data decide, False keeps one out, and True takes it wherever there is one:
        cycles (None): a daily or weekly profile, closing hours, or a clear period in undated events.
        drift (None): a broken line in the baseline. By default it enters the model only if there are 3 sequences or
            more. With fewer, `uncertainty` reads the data both ways, unless True or False takes a side.
        levels (None): a level for each sequence, from its rate so far.
        outages (None): take silences that are too long for chance as gaps in observation.
        period (None), harmonics (3): a known cycle's length, in the events' unit, and its pairs of sines and cosines.
        origin (None): start the baselines' clock at this time in all sequences, rather than at each one's start.

    The form of the model. None is chosen:
        order, alpha, rates (None): the kernels' rates are `alpha, 2 alpha .. order alpha`, or any list `[K]`, per unit
            of time. Sharp delays are looked for only if all three, and the penalty, are left to the fit.
        spacing (None), max_order (10): chosen rates are multiples of one ("paper") or at even ratios ("geometric"),
            and at most so many.
        baseline_rates (None): `[0]` is a constant. With the rates and the penalty given, the default is the paper's.
        objective (None): "relaxed" integrates `z`, negative parts included, and "exact" the intensity.
        link, link_scale, floor (None): as in `HawkesExpBasis`. The fit chooses "relu" or "softplus". Ask for "exp",
            which gets a `ceiling` from the training events, so that it can't blow up on new ones.
        penalty (None): the strength of a ridge, which then replaces the learned prior. 0 is none, and 1 a fair start.
        prior ("learned"): a variance for each edge and time scale. "ridge" tunes one strength for all kernels.
        interactions (False): let effects depend on the last events and saturate, by default under `link="exp"`. It is
            for prediction: a kernel then tells only part of an effect.
        features (()): further parts of `z`, as instances of `memip_torch.model.features.base.Feature`.

    The work:
        effort (1.0): scales how long the evidence is pursued, and on how many nodes a smooth link is integrated.
        solver ("auto"): or "newton" or "lbfgs".
        hessian ("terms"): "whole" differentiates each target's whole objective twice, which is slower.
        initial ("poisson"): "multiplicative" is the paper's non-negative start.
        path (False): reach a given order through the orders 1, 2 and so on, as the paper does.
        tolerance (None), max_steps (2000): a solve stops at this gap to its optimum, in nats per target, or after so
            many steps. The default gap depends on the objective and on the number of events.
        layout ("auto"): "dense" or "sparse" statistics.
        memory_budget (None): bytes of statistics to keep, by default a quarter of the free memory. The rest is rebuilt.
        seed (0): of any split and samples.

    Returns:
        A `FitResult`. Its `model` is the layer, and its `notes` say what the fit found besides influence.
    """
    given = Settings.of(**settings)
    estimator = Estimator(events, validation, given)
    # Inference mode makes small calls quicker. But a caller's feature may keep tensors that later need a gradient.
    mode = torch.no_grad() if given.features else torch.inference_mode()
    hidden = None if progress is None else not progress
    with mode, tqdm(desc="fit", unit=" steps", delay=1.0, leave=False, disable=hidden) as bar:
        while not estimator.done:
            estimator.step()
            status = estimator.status
            bar.set_postfix_str(
                f"trial {status.trial + 1} ({status.stage}), log-likelihood {status.log_likelihood:.4f}", refresh=False
            )
            bar.update()
    return estimator.result()
