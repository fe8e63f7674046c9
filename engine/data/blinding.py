"""Put dummy arms in place of the true ones, before anything else reads the tables."""

import hashlib
import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import special

from readout.engine.data.arms import is_no_arm
from readout.engine.data.table import Table, natural_order, position
from readout.engine.errors import InputError, listed
from readout.engine.plan.data import Data

_TREATMENT = re.compile(
    r"TRT(\d\d)?[PA](G\d+)?N?|TR\d\d[PA]G\d+N?|TRTSEQ\w*|(ACT)?ARM(CD|N)?", re.IGNORECASE
)
# A column reveals the arms if its squared phi coefficient and its p-value pass these.
_STRONG, _CHANCE = 0.3, 1e-5


@dataclass(frozen=True)
class Blinding:
    """The dummy arms' ``seed``, the arms ``named`` in the plan, and the ``columns`` it uses.

    One ``allocation`` holds for all of a study's endpoints.
    """

    seed: int
    named: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    allocation: dict[str, float] = field(default_factory=dict)


def with_dummy_arms(tables: dict[str, Table], data: Data, blinding: Blinding) -> dict[str, Table]:
    """The tables, in which each subject's arm depends on the seed and on its own id alone.

    A subject therefore keeps its dummy arm in every endpoint and in every delivery. One whose arm
    is blank among others', or is none, as after a screen failure, stays as it is.
    """
    names = [data.arm] if data.arm else ["TRT01P", "TRTP"]
    column = next((c for name in names for t in tables.values() if (c := t.find(name))), names[0])
    holding = {kind: found for kind, table in tables.items() if (found := table.find(column))}
    given: dict[str, str] = {}
    for kind, found in holding.items():
        given |= _by_subject(tables[kind], data, found)
    _refuse_revealing(tables, data, column, given, blinding.columns)

    shares = blinding.allocation or _allocation(data, set(given.values()), blinding.named)
    arms, ends = list(shares), np.cumsum(list(shares.values())) / sum(shares.values())
    blinded = dict(tables)
    for kind, found in (
        holding or {"subjects" if "subjects" in tables else "data": column}
    ).items():
        subjects = tables[kind].labels(tables[kind].require("[data] subject", data.subject))
        dummy = {}
        for subject in set(subjects):
            digest = hashlib.sha256(f"{blinding.seed} {subject}".encode()).digest()
            place = int(ends[:-1].searchsorted(int.from_bytes(digest[:6]) / 2**48, side="right"))
            own = given.get(subject, "")
            dummy[subject] = own if (given and not own) or is_no_arm(own) else arms[place]
        table = tables[kind].with_column(found, [dummy[subject] for subject in subjects])
        codes = {name: labels for name, labels in table.value_labels.items() if name != found}
        blinded[kind] = replace(table, value_labels=codes)
    return blinded


def _by_subject(table: Table, data: Data, column: str) -> dict[str, str]:
    """Each subject's value, where it has one."""
    subjects = table.labels(table.require("[data] subject", data.subject))
    return {s: cell for s, cell in zip(subjects, table.labels(column), strict=True) if cell}


def _allocation(data: Data, labels: set[str], named: tuple[str, ...]) -> dict[str, float]:
    """Equal shares for the data's labels, or for the arms that the plan names."""
    arms = sorted((label for label in labels if not is_no_arm(label)), key=natural_order)
    if len(arms) < 2 or position(data.control, arms) is None:
        arms = [data.control]
        for name in sorted(named, key=natural_order):
            if position(name, arms) is None:
                arms.append(name)
    return dict.fromkeys(arms if len(arms) > 1 else [*arms, "Active"], 1.0)


def _refuse_revealing(
    tables: dict[str, Table], data: Data, arm: str, given: dict[str, str], used: tuple[str, ...]
) -> None:
    """Another column that tells the true arms apart would carry them into the results."""
    revealing = []
    for name in used:
        for table in tables.values():
            if not (column := table.find(name)) or column.casefold() == arm.casefold():
                continue
            pairs = {
                (subject, given[subject], cell)
                for subject, cell in zip(
                    table.labels(table.require("[data] subject", data.subject)),
                    table.labels(column),
                    strict=True,
                )
                if subject in given and not is_no_arm(given[subject])
            }
            if _TREATMENT.fullmatch(column) or _tells_arms_apart(pairs):
                revealing.append(column)
    if revealing:
        raise InputError(
            f"--blind: the plan uses {listed(dict.fromkeys(revealing))}, which can reveal the true "
            f"arms. Select and adjust by {arm} alone, and take that column out of the plan or the "
            "data."
        )


def _tells_arms_apart(pairs: set[tuple[str, str, str]]) -> bool:
    """Whether the values go with the arms exactly, or strongly and far beyond chance."""
    frame = pd.DataFrame(list(pairs), columns=["subject", "arm", "value"])
    counts = frame.value_counts(["arm", "value"]).unstack(fill_value=0).to_numpy()
    if min(counts.shape) < 2:
        return False
    if np.count_nonzero(counts) == len(counts) and len(pairs) > 2 * len(counts):
        return True
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(pairs)
    statistic = ((counts - expected) ** 2 / expected).sum()
    df = (counts.shape[0] - 1) * (counts.shape[1] - 1)
    return bool(statistic > _STRONG * len(pairs) and special.chdtrc(df, statistic) < _CHANCE)
