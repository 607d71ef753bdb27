import csv
import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from memip_torch import HawkesExpBasis, InputError
from memip_torch.analysis import influence
from memip_torch.baselines.mmel_model import MMEL
from memip_torch.simulation.paper import toy_process


def layer_of(integrals, rate=2.0, **keywords):
    layer = HawkesExpBasis(len(integrals), order=1, alpha=rate, **keywords)
    layer.X.data[:, 1:, 0] = rate * torch.tensor(integrals, dtype=torch.float64)
    return layer


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_an_exponential_has_its_integral_and_time_scale():
    table = influence(layer_of([[0.5, -0.2], [0.0, 0.1]], rate=0.025))
    assert table.net.numpy() == pytest.approx(np.array([[0.5, -0.2], [0, 0.1]]))
    assert table.inhibiting.numpy() == pytest.approx(np.array([[0, -0.2], [0, 0]]))
    assert table.time_scale.numpy() == pytest.approx(np.array([[40, 40], [0, 40]]), rel=1e-4)
    assert table.strongest(10) == [(0, 0), (0, 1), (1, 1)]


def test_the_spectral_radius_is_of_the_absolute_integrals():
    # The signed matrix has radius sqrt(0.18).
    assert influence(layer_of([[0.3, -0.3], [0.3, 0.3]])).spectral_radius == pytest.approx(0.6)


@pytest.mark.parametrize(("types", "tolerance"), [(2, 1e-5), (400, 2e-3)])
def test_signed_parts_match_quadrature(types, tolerance):
    layer, rates = HawkesExpBasis(types, rates=[0.01, 0.3, 2.0, 50.0]), np.array([0.01, 0.3, 2.0, 50.0])
    generator = torch.Generator().manual_seed(0)
    layer.X.data[:, 1:] = torch.randn(types, types, 4, generator=generator, dtype=torch.float64) * layer.rates
    table, cuts = influence(layer), [0, *np.geomspace(1e-3, 5e3, 60)]
    for u, v in (0, 0), (0, -1), (-1, 0), (-1, -1):
        weights = layer.X[u, 1:][v].detach().numpy()

        def integral(part, end=math.inf, weights=weights):
            pieces = [(a, min(b, end)) for a, b in zip(cuts, cuts[1:], strict=False) if a < end]  # noqa: RUF007
            return sum(quad(lambda s: part(weights @ np.exp(-rates * s)), *piece)[0] for piece in pieces)

        size = integral(abs)
        assert table.net[u, v] == pytest.approx((weights / rates).sum())
        assert table.exciting[u, v] == pytest.approx(integral(lambda g: max(g, 0)), abs=tolerance * size)
        assert table.inhibiting[u, v] == pytest.approx(integral(lambda g: min(g, 0)), abs=tolerance * size)
        assert integral(abs, float(table.time_scale[u, v])) / size == pytest.approx(1 - 1 / math.e, abs=tolerance)


def test_mmel_steps():
    amplitudes, shapes, edges = (torch.tensor(x, dtype=torch.float64) for x in ([[[0.5]]], [[0.4, 0.1]], [0, 1, 5]))
    table = influence(MMEL(torch.ones(1), amplitudes, shapes, edges, ["a"]))
    assert table.net.item() == pytest.approx(0.4)
    assert table.time_scale.item() == pytest.approx(1 + (0.8 * (1 - 1 / math.e) - 0.4) / 0.1)


def test_the_table_says_from_whom_to_whom(tmp_path):
    table = influence(layer_of([[0.0, 0.0], [0.5, -0.1]], type_names=["quake", "slide"], time_unit="h"))
    table.to_csv(tmp_path / "influence.csv")
    rows = read(tmp_path / "influence.csv")
    assert list(rows[0].values()) == ["quake", "slide", "0.5", "0.5", "0", "0.5", "h"]
    assert list(rows[0]) == ["source", "target", "net", "exciting", "inhibiting", "time_scale", "time_unit"]
    assert [row["time_scale"] for row in rows[1:]] == ["0.5", "", ""]
    header, first = str(table).splitlines()[1:3]
    assert header.split()[:2] == ["source", "target"]
    assert "(h)" in header
    assert first.split()[:3] == ["quake", "slide", "0.5"]
    assert "every kernel is zero" in str(influence(HawkesExpBasis(2)))


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    formulas, others = ["=1+1", "+1", "-x", "@SUM(A1)", " =2", "\t=3"], ['a,"b"', "x;=1", "two\nlines", "東京", "<b>"]
    influence(HawkesExpBasis(11, type_names=formulas + others)).to_csv(tmp_path / "influence.csv")
    assert [row["source"] for row in read(tmp_path / "influence.csv")[:11]] == ["'" + x for x in formulas] + others


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="result.model"):
        influence(toy_process())
    with pytest.raises(InputError, match="NaN"):
        influence(layer_of([[math.nan]]))
    with pytest.raises(InputError, match="Can't write"):
        influence(layer_of([[0.1]])).to_csv(tmp_path)
