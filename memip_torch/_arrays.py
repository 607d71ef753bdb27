"""Turn the lists and arrays that users pass into checked tensors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from memip_torch._checks import check_count
from memip_torch.errors import InputError

GOLDEN = 0.6180339887498949  # its multiples fill an interval evenly, and fall in step with no clock

# Beyond this, a code is an identifier that was taken for an index, and its table would fill the memory.
_LARGEST_IMPLIED_COUNT = {"types": 1_000_000, "sequences": 100_000_000}
_MISSING = ("None", "nan", "<NA>", "NaT")


def first_true(flags: Tensor) -> int | None:
    return int(flags.nonzero()[0, 0]) if flags.any() else None


def sums_by(places: Tensor, values: Tensor, size: int) -> Tensor:
    """`[size]`: the sum of the `values` at each of their `places`. It has the same bits in every process."""
    totals = values.new_zeros(size)
    places = places.flatten()
    values = values.flatten()
    if values.device.type == "cpu":
        return totals.scatter_add_(0, places, values)
    return totals.index_put_((places,), values, accumulate=True)  # on CUDA a scatter adds in no fixed order


def as_floats(values: Any, name: str) -> Tensor:
    """A float64 tensor that keeps the device and the gradient of `values`."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.to(torch.float64)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "MmUSc":
            raise TypeError(f"got dtype {array.dtype}")
        if np.ma.is_masked(values):
            raise ValueError("some are masked")
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{name} must be plain numbers ({error}). For date-times, text or nested lists use read_events."
        ) from None


def as_columns(
    values: Any,
    noun: str,
    rows: int,
    row_noun: str,
    device: torch.device,
    names: Sequence[str] | None = None,
    taken: Sequence[str] = (),
) -> tuple[Tensor, list[str]]:
    """Finite `[rows, c]` floats and their names, none among `taken`, from `[rows]`, `[rows, c]` or columns by name."""
    if hasattr(values, "columns"):  # a data frame
        values = {name: values[name] for name in values.columns}
    named = isinstance(values, Mapping)
    parts = {f"The {noun} {name!r}": x for name, x in values.items()} if named else {f"The {noun}s": values}
    columns = [as_floats(x, label).to(device) for label, x in parts.items()]
    for label, column in zip(parts, columns, strict=True):
        if column.ndim not in ((1,) if named else (1, 2)) or len(column) != rows:
            raise InputError(
                f"{label} must have one row for each {row_noun} ({rows:,}), got shape {tuple(column.shape)}."
            )
    if not columns or not (table := torch.column_stack(columns)).shape[1]:
        raise InputError(f"The {noun}s have no columns. Give at least one, or leave them out.")
    count = table.shape[1]
    if names is None and named:
        names = list(values)
    elif names is None:
        names = [noun] if count == 1 and not taken else [f"{noun}_{len(taken) + k}" for k in range(count)]
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != count or len({*names, *taken}) != count + len(taken):
        raise InputError(f"Give each of the {count} {noun}s a name of its own, not yet in use; got {names}.")
    if (place := first_true(~table.isfinite().flatten())) is not None:
        row, column_index = divmod(place, count)
        raise InputError(
            f"The {noun} {names[column_index]!r} is {table[row, column_index].item()} in row {row}: missing or not "
            "finite. Fill it in, or remove that row."
        )
    return table, names


def unpadded(values: Any, name: str, mask: Tensor) -> Any:
    """The entries of `[B, L, ...]` values, or of each in a dict, at which the `[B, L]` mask is true."""
    if isinstance(values, Mapping):
        return {key: unpadded(column, name, mask) for key, column in values.items()}
    values = as_floats(values, name).to(mask.device)
    if values.shape[:2] != mask.shape:
        raise InputError(f"{name} must start with the shape of times, {tuple(mask.shape)}, got {tuple(values.shape)}.")
    return values[mask]


def as_known_codes(sequences: Any, times: Tensor, count: int, names: Sequence[str] | None) -> Tensor:
    """`[M]`: for each of `times`, the index of one of `count` sequences, which is given by index or by name."""
    codes, labels, found = as_codes(sequences, "sequences", times, None, None)
    if labels is None:
        if found > count:
            raise InputError(
                f"sequences holds {found - 1}, but the events' sequences are 0 .. {count - 1}. Give names as text."
            )
        return codes
    index = {name: code for code, name in enumerate(names or map(str, range(count)))}
    if unknown := [label for label in labels if label not in index]:
        raise InputError(f"The events have no sequence {unknown[0]!r}. Correct the name, or remove its rows.")
    return codes.new_tensor([index[label] for label in labels])[codes]


def as_codes(
    values: Any, name: str, times: Tensor, count: int | None, labels: Sequence[str] | None
) -> tuple[Tensor, list[str] | None, int]:
    """Integer codes `[N]` for types or sequences, their labels if they have any, and how many codes there are."""
    if count is not None:
        check_count(count, f"num_{name}")
    names = None if labels is None else [str(label) for label in labels]
    if names is not None and (len(set(names)) != len(names) or count not in (None, len(names))):
        raise InputError(f"type_names must be distinct, and as many as num_types; got {len(names)} names.")
    if values is None:
        values = torch.zeros_like(times, dtype=torch.long)
    if not isinstance(values, Tensor):
        array = _as_array(values, name)
        if array.dtype.kind in "OUSTM" and array.size:
            array, names = _encode_text(array, name, names, count)
        values = torch.from_numpy(np.array(array, dtype=np.float64 if array.dtype.kind == "f" else np.int64, order="C"))
    if values.shape != times.shape:
        raise InputError(f"{name} has shape {tuple(values.shape)} but times has {tuple(times.shape)}: give one each.")
    if values.is_floating_point() and (row := first_true(values.frac() != 0)) is not None:
        raise InputError(f"{name}[{row}] is {values[row].item()}. Use whole numbers from 0, or text.")
    codes = values.to(times.device, torch.long)
    count = count if names is None else len(names)
    lowest, highest = (int(x) for x in codes.aminmax()) if len(codes) else (0, 0)
    limit = _LARGEST_IMPLIED_COUNT[name] if count is None else count
    check_count(limit, f"num_{name}")
    if lowest < 0 or highest >= limit:
        row = first_true((codes < 0) | (codes >= limit))
        raise InputError(
            f"{name}[{row}] is {codes[row].item()}, outside 0 .. {limit - 1}. "
            f"Number the {name} from 0, raise num_{name}, or pass them as text."
        )
    return codes, names, highest + 1 if count is None else int(count)


def _as_array(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.ndim > 1 or array.dtype.kind in "cVm":
            raise ValueError(f"got shape {array.shape} and dtype {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a flat list of whole numbers or of text ({error}).") from None
    # NumPy would turn a NaN among text into the label "nan".
    hides_missing = array.dtype.kind == "U" and not isinstance(values, np.ndarray) and (array == "nan").any()
    return np.asarray(values, dtype=object) if hides_missing else array


def _encode_text(
    array: np.ndarray, name: str, names: list[str] | None, count: int | None
) -> tuple[np.ndarray, list[str]]:
    if array.dtype.kind in "OM":
        missing = np.fromiter((not isinstance(x, str) and str(x) in _MISSING for x in array.flat), bool)
        if missing.any():
            raise InputError(f"{name}[{missing.argmax()}] is missing. Fill it in, or remove that row.")
    text = np.char.decode(array, errors="backslashreplace") if array.dtype.kind == "S" else array
    unique, codes = np.unique(text if text.dtype.kind == "T" else text.astype(str), return_inverse=True)
    found = unique.tolist()
    if names is None:
        if count not in (None, len(found)):
            raise InputError(f"{name} holds {len(found)} labels, but {count} were announced. Use integer codes.")
        return codes, found
    index = {label: code for code, label in enumerate(names)}
    if unknown := [label for label in found if label not in index]:
        raise InputError(f"{name} holds {unknown[0]!r}, which is not in type_names. Add it there.")
    return np.array([index[label] for label in found], dtype=np.int64)[codes], names


def sorting_order(*keys: Tensor) -> Tensor | None:
    """The permutation that sorts by the first key, then the second and so on; None if nothing would move."""

    def is_sorted(keys: Sequence[Tensor]) -> bool:
        tied = None  # with the row before, in all the keys so far
        for key in keys:
            rises = key[1:] > key[:-1]
            unsettled = ~rises if tied is None else tied & ~rises
            if not unsettled.count_nonzero():
                break
            if (unsettled & (key[1:] < key[:-1])).count_nonzero():
                return False
            tied = unsettled
        return True

    if is_sorted(keys):
        return None
    if len(keys) < 3:
        return _stable_order(keys)
    # The last key only breaks ties, which are usually few.
    order = _stable_order(keys[:-1])
    same = torch.stack([key.detach().index_select(0, order).diff() == 0 for key in keys[:-1]]).all(0)
    follows = torch.cat([same.new_zeros(1), same])
    tied = (follows | follows.roll(-1)).nonzero()[:, 0]
    order[tied] = order[tied][_stable_order([(~follows[tied]).cumsum(0), keys[-1][order[tied]]])]
    return order


def _stable_order(keys: Sequence[Tensor]) -> Tensor:
    order = None
    for key in reversed(keys):
        key = key.detach() if order is None else key.detach().index_select(0, order)
        if (key[1:] >= key[:-1]).all():
            continue
        if key.is_floating_point():
            # Integers sort by radix, several times faster. These bit patterns are ordered as the floats are.
            bits = (key + 0.0).view(torch.int64)
            key = torch.where(bits < 0, bits ^ (2**63 - 1), bits)
        moves = key.argsort(stable=True)
        order = moves if order is None else order.index_select(0, moves)
    return torch.arange(len(keys[0]), device=keys[0].device) if order is None else order
