"""Tell the visits that a programmer derived, such as "Endpoint", from those of the schedule."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from readout.engine.arrays import Floats
from readout.engine.data.table import label_key
from readout.engine.data.trial import first_trailing_gap
from readout.engine.data.visit_labels import labelled_day

_DERIVED = re.compile(
    r"end[ -]?point|unsched|unplanned|\b(locf|bocf|wocf|uns|et)\b|early (term|withdr|disc|exit)"
    r"|premature|discontinu|\b(last|worst|best|max(imum)?|min(imum)?|nadir|overall|average)\b"
    r"|any (time|visit)"
)
# Such a visit is in some trials scheduled, and in others each subject's last.
_CLOSING = re.compile(r"end[ -]of[ -](treat|trt|study|trial|double|db)|\beo[ts]\b|\bfinal\b")
_CODE = re.compile(r"9[789]|9\d\d|9\d\d\d|99999+|77+|88+")
_LEAST_SUBJECTS = 8
_MOST_CHANCE = 0.7


def derived_by_label(visits: Sequence[str]) -> dict[str, str]:
    """The visits that their labels show to be derived, each with the reason.

    A label such as "Week 12/Early termination" is scheduled if no other visit has its time.
    """
    days = {visit: labelled_day(visit) for visit in visits}
    marked = [visit for visit in visits if _DERIVED.search(label_key(visit))]
    taken = {day for visit, day in days.items() if visit not in marked}
    return {visit: "its label" for visit in marked if days[visit] is None or days[visit] in taken}


def derived_by_values(
    visits: Sequence[str], numbers: Mapping[str, float], outcome: Floats
) -> dict[str, str]:
    """The visits that their numbers or values show to be derived, each with the reason.

    ``visits`` are in order, and ``outcome`` is (n, visits).
    """
    found: dict[str, str] = {}
    scheduled = [0]
    for index, visit in enumerate(visits[1:], start=1):
        earlier = [visits[j] for j in scheduled]
        day = labelled_day(visit)
        has_own_time = day is not None and day not in map(labelled_day, earlier)
        counts = (~np.isnan(outcome[:, [scheduled[-1], index]])).sum(axis=0)
        is_rare = bool(4 * counts[1] < counts[0])
        if has_own_time and not may_be_derived(visit):
            scheduled.append(index)
        elif what := _repeated(outcome[:, scheduled], outcome[:, index], may_be_derived(visit)):
            found[visit] = f"its values, which repeat each subject's {what}"
        elif not has_own_time and _has_code(visit, earlier[-1], numbers, is_rare):
            found[visit] = f"its number, {numbers[visit]:g}"
        else:
            scheduled.append(index)
    return found


def may_be_derived(visit: str) -> bool:
    """Whether the label is one that derived visits often have."""
    return bool(_DERIVED.search(label_key(visit)) or _CLOSING.search(label_key(visit)))


def _has_code(visit: str, before: str, numbers: Mapping[str, float], is_rare: bool) -> bool:
    """Whether the number is one like 99, far from the one before it, or like 4.1 and rare."""
    own, previous = numbers[visit], numbers[before]
    if own != int(own) and int(own) == previous and is_rare:
        return True
    is_far = own >= 1.5 * previous and own - previous > 20
    return _CODE.fullmatch(f"{own:g}") is not None and is_far


def _repeated(earlier: Floats, values: Floats, suspect: bool) -> str | None:
    """What the ``values`` (n,) repeat of each subject's ``earlier`` ones (n, k), beyond chance."""
    subjects = ~np.isnan(values) & ~np.isnan(earlier).all(axis=1)
    if subjects.sum() < _LEAST_SUBJECTS:
        return None
    earlier, values = earlier[subjects], values[subjects]
    last = earlier[np.arange(len(values)), first_trailing_gap(~np.isnan(earlier)) - 1]
    summaries = {
        "last value": last,
        "highest value": np.nanmax(earlier, axis=1),
        "lowest value": np.nanmin(earlier, axis=1),
        "mean": np.nanmean(earlier, axis=1),
    }
    # On a coarse scale, two scheduled visits agree by chance.
    steps = np.diff(earlier, axis=1)
    commonest = np.unique(values, return_counts=True)[1].max() / len(values)
    chance = max(commonest, (steps == 0).sum() / max(1, (~np.isnan(steps)).sum()))
    if chance > _MOST_CHANCE:
        return None
    least = (1 + chance) / 2 + 0.1 if suspect else 0.9 + chance / 2
    for name, summary in summaries.items():
        if np.isclose(values, summary, rtol=1e-6, atol=0).mean() >= min(least, 1):
            return name
    return None
