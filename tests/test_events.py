import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import random_events, random_layer

from memip_torch import Events
from memip_torch.errors import InputError


def rows(events):
    return list(zip(events.sequences.tolist(), events.times.tolist(), events.types.tolist(), strict=True))


def labelled(events):
    return sorted((s, t, events.type_names[u]) for s, t, u in rows(events))


TIMES = st.sampled_from([-1.0, -0.0, 0.0, 5e-324, 1.0, 1.7e9]) | st.floats(-1e12, 1e12)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.integers(0, 3), TIMES, st.integers(0, 2)), min_size=1, max_size=20))
def test_any_order_is_sorted_as_python_sorts_it(given_rows):
    sequences, times, types = zip(*given_rows, strict=True)
    events = Events.from_arrays(times, types, sequences, start=None)
    assert rows(events) == sorted(given_rows)
    places = range(len(events)) if events.input_rows is None else events.input_rows.tolist()
    assert [given_rows[place] for place in places] == rows(events)
    assert events.num_ties == len(given_rows) - len({row[:2] for row in given_rows})
    assert events.counts().tolist() == [types.count(u) for u in range(max(types) + 1)]


@pytest.mark.parametrize("kind", [list, tuple, np.array, torch.tensor, lambda x: np.array(x[::-1])[::-1]])
def test_lists_arrays_and_tensors_give_the_same_events(kind):
    events = Events.from_arrays(kind([3.0, 1.0, 2.0]), kind([0, 2, 1]), kind([1, 1, 0]), end=kind([4.0, 5.0, 6.0]))
    assert rows(events) == [(0, 2.0, 1), (1, 1.0, 2), (1, 3.0, 0)]
    assert (events.times.dtype, events.types.dtype) == (torch.float64, torch.int64)
    assert (events.num_sequences, events.type_names) == (3, ["0", "1", "2"])


def test_unix_times_keep_their_milliseconds():
    times = [1.7e9 + 0.001, 1.7e9 + 0.002]
    assert Events.from_arrays(times, start=1.7e9).to("cpu").times.tolist() == times


@pytest.mark.parametrize("dtype", [None, object, str, bytes])
def test_text_is_numbered_in_sorted_order_or_as_named(dtype):
    types = ["sell", "nan", "sell"] if dtype is None else np.array(["sell", "nan", "sell"], dtype=dtype)
    events = Events.from_arrays([1, 2, 3], types, ["bo", "al", "al"])
    assert (events.type_names, events.sequence_names) == (["nan", "sell"], ["al", "bo"])
    assert rows(events) == [(0, 2.0, 0), (0, 3.0, 1), (1, 1.0, 1)]
    assert Events.from_arrays([1, 2, 3], types, type_names=["sell", "hold", "nan"]).types.tolist() == [0, 2, 0]


def test_dates_name_sequences_rather_than_count_them():
    days = np.array(["2024-01-02", "2024-01-01"], dtype="datetime64[D]")
    assert Events.from_arrays([1, 2], sequences=days).sequence_names == ["2024-01-01", "2024-01-02"]


def test_missing_bounds_come_from_each_sequences_events():
    events = Events.from_arrays([2, 5, 7], sequences=[0, 0, 2], start=None)
    assert (events.start.tolist(), events.end.tolist()) == ([2, 0, 7], [5, 0, 7])
    assert Events.from_arrays([2, 5, 7], sequences=[0, 0, 2], start=1.0).end.tolist() == [5, 1, 7]


def test_no_events_is_still_an_observation():
    events = Events.from_arrays([], [], [], end=3.0, num_types=2, num_sequences=4)
    assert (len(events), events.counts().tolist(), events.end.tolist()) == (0, [0, 0], [3.0] * 4)
    assert (events.num_ties, events.scored(skip_first=True).tolist()) == (0, [])
    assert [len(part) for part in events.split()] == [0, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, math.nan]}, r"times\[1\] is nan"),
        ({"times": [math.inf, 1]}, r"times\[0\] is inf"),
        ({"times": [1, None]}, r"times\[1\] is nan"),
        ({"times": [1, 10**400]}, "times must be plain numbers"),
        ({"times": ["1", "2"]}, "read_events"),
        ({"times": np.array([1, 2], dtype="datetime64[s]")}, "read_events"),
        ({"times": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"times": torch.tensor([1, 2j])}, "times must be plain numbers"),
        ({"times": [[1], [2]]}, "from_padded"),
        ({"times": [[1], [2, 3]]}, "nested lists"),
        ({"types": [0]}, r"types has shape \(1,\) but times has \(2,\)"),
        ({"types": [[0], [0, 1]]}, "types must be a flat list"),
        ({"types": [0, -1]}, r"types\[1\] is -1"),
        ({"types": [0, 0.5]}, r"types\[1\] is 0.5"),
        ({"types": [0, 2], "num_types": 2}, r"types\[1\] is 2.*num_types"),
        ({"types": [0, 10**12]}, "pass them as text"),
        ({"types": ["a", None]}, r"types\[1\] is missing"),
        ({"types": ["a", math.nan]}, r"types\[1\] is missing"),
        ({"types": ["a", "b"], "type_names": ["a"]}, "'b', which is not in type_names"),
        ({"type_names": ["a", "a"]}, "distinct"),
        ({"num_types": 0}, "num_types"),
        ({"num_types": 2.5}, "num_types"),
        ({"sequences": [0, 3], "end": [5, 5]}, r"sequences\[1\] is 3"),
        ({"start": [0, 0], "end": [5, 5, 5]}, "end must be a scalar or one per sequence"),
        ({"end": math.inf}, "end must be finite"),
        ({"start": 4, "end": 3}, "before start"),
        ({"times": [9, 1], "end": 5}, r"times\[0\] = 9.0 lies outside its window \[0.0, 5.0\]"),
        ({"start": 1.5}, r"times\[0\] = 1.0 lies outside"),
    ],
)
def test_bad_arrays_are_refused_by_argument_and_row(change, message):
    with pytest.raises(InputError, match=message):
        Events.from_arrays(**{"times": [1, 2]} | change)


@pytest.mark.parametrize(
    ("method", "argument"),
    [
        ("select", [9]),
        ("select", []),
        ("select", ["a"]),
        ("until", math.nan),
        ("until", [1, 2]),
        ("split", 1.0),
        ("top_types", 0),
        ("top_types", 1.5),
        ("with_types", ["0", "1"]),
        ("with_types", ["0", "1", "2", "2"]),
        ("in_unit", "h"),
    ],
)
def test_bad_arguments_of_methods_are_refused(method, argument):
    with pytest.raises(InputError):
        getattr(random_events(0), method)(argument)


def test_padding_is_ignored_whatever_it_holds_and_gradients_find_their_place():
    times = torch.tensor([[2.0, 1.0, math.nan], [0.0, 0.0, 0.0], [-7.0, 3.0, 0.0]], requires_grad=True)
    types, mask = [[1, 0, -100], [9, 9, 9], [-1, 1, 0]], [[1, 1, 0], [0, 0, 0], [0, 1, 0]]
    events = Events.from_padded(times, types, mask, end=4.0)
    assert (rows(events), events.num_sequences) == ([(0, 1.0, 0), (0, 2.0, 1), (2, 3.0, 1)], 3)
    events.times.backward(torch.tensor([1.0, 2.0, 3.0]))
    assert times.grad.tolist() == [[2, 1, 0], [0, 0, 0], [0, 3, 0]]
    with pytest.raises(InputError, match=r"\(3, 3\), \(2, 3\)"):
        Events.from_padded(times, types[:2], mask)


def test_select_renumbers_sequences_and_keeps_their_windows_and_names():
    events = Events.from_arrays([1, 2, 3, 4], sequences=list("abcc"), start=[0, 1, 2], end=[5, 6, 7]).select([2, 0])
    assert rows(events) == [(0, 1.0, 0), (1, 3.0, 0), (1, 4.0, 0)]
    assert (events.start.tolist(), events.end.tolist(), events.sequence_names) == ([0, 2], [5, 7], ["a", "c"])
    assert events.scored(skip_first=True).tolist() == [False, False, True]


def test_until_closes_windows_and_never_widens_them():
    events = Events.from_arrays([1, 3, 4, 2, 6], sequences=[0, 0, 0, 1, 2], start=[0, 0, 5], end=[9, 2, 9]).until(3)
    assert (events.times.tolist(), events.end.tolist()) == ([1, 3, 2], [3, 2, 5])


@pytest.mark.parametrize("sequences", [1, 4, 30])
@pytest.mark.parametrize("skip_first", [False, True])
def test_the_likelihoods_of_a_split_add_up(sequences, skip_first):
    events, layer = random_events(sequences, 200, sequences=sequences), random_layer(0, floor=0.1)
    train, held = events.split(0.25)
    assert 35 <= held.scored().sum() <= 65
    assert train.scored(skip_first).sum() + held.scored(skip_first).sum() == events.scored(skip_first).sum()
    whole, first, second = (layer.log_likelihood(x, True, skip_first).item() for x in (events, train, held))
    assert first + second == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize("time", [0.0, 10.0])
def test_ties_on_the_edge_of_a_window_leave_both_parts_of_a_split_some_time(time):
    train, held = Events.from_arrays([time] * 5, end=10.0).split()
    assert len(train) + held.scored().sum() == 5
    assert train.end.tolist() == held.scored_from.tolist() == [8.0]


def test_a_split_of_sequences_follows_its_seed_alone():
    events = random_events(0, 200, sequences=30)
    assert rows(events.split(seed=0)[1]) == rows(events.split(seed=0)[1]) != rows(events.split(seed=1)[1])


def test_types_are_matched_by_name_and_dropped_only_on_request():
    events = Events.from_arrays([1, 1, 2, 3, 4], list("abcbc"))
    renamed = events.with_types(["c", "x", "b", "a"])
    assert labelled(renamed) == labelled(events)
    assert rows(renamed) == sorted(rows(renamed))
    with pytest.raises(InputError, match="'a' is not among"):
        events.with_types(["b", "c"])
    top = events.top_types(2)
    assert (top.type_names, labelled(top)) == (["b", "c"], labelled(events)[1:])
    assert "Left out 1 events" in top.notes[-1]


def test_a_change_of_unit_moves_every_clock():
    _, held = Events.from_arrays([1, 2, 3, 4, 5], start=0.5, end=6, time_unit="h").split()
    minutes = held.in_unit("min")
    assert minutes.times.tolist() == [60, 120, 180, 240, 300]
    assert (minutes.start.item(), minutes.scored_from.item(), minutes.end.item()) == (30, 270, 360)
    assert repr(minutes) == "Events(5 events, 1 type, 1 sequence, time in min)"


def test_to_moves_every_tensor():
    moved = random_events(0).split()[1].to("meta")
    assert [value.device.type for value in vars(moved).values() if isinstance(value, torch.Tensor)] == ["meta"] * 7
