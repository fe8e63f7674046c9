"""What every section needs: the results, and the report's way of naming and printing things."""

from collections import Counter
from collections.abc import Sequence
from math import isfinite
from string import ascii_lowercase

import numpy as np

from readout.engine.data.table import position
from readout.engine.estimates import Estimate
from readout.engine.inference.testing import Hypothesis
from readout.engine.plan.analyses import Analysis, Delta
from readout.engine.report import naming, prose
from readout.engine.report.displays import Cell, Column, Statistic
from readout.engine.report.formatting import (
    NOT_ESTIMABLE,
    decimals_for,
    fixed,
    p_value,
    percent,
    plain,
)
from readout.engine.results import Results

INFERENCE = ("estimate", "se", "lower", "upper", "p")
_OUTCOMES = {
    "change": "change from baseline ({})",
    "percent-change": "percent change from baseline ({})",
    "value": "{}",
}


class ReportContext:
    """Labels are the sponsor's where the plan gives any. In tables the control arm comes last."""

    def __init__(self, results: Results, raster: bool = False) -> None:
        self.results, self.raster = results, raster
        self.plan, self.trial = results.plan, results.trial
        self.hypothesis = Hypothesis.of(self.plan)
        self.arms = _relabelled(self.trial.arms, self.plan.report.arm_labels)
        self.visits = _relabelled(self.trial.visits, self.plan.report.visit_labels)
        self.arm_order = [*range(1, len(self.arms)), 0]
        self.active = self.arm_order[:-1]
        self.sizes: list[int] = np.bincount(self.trial.arm).tolist()
        self.spread = float(np.nanstd(self.trial.outcome[:, results.visit], ddof=1))
        decimals = self.plan.report.decimals
        self.decimals = decimals_for(self.spread) if decimals is None else decimals
        column = self.trial.columns.outcome
        self.outcome = self.plan.report.outcome or _OUTCOMES[self.trial.scale].format(column)
        self.interval = f"{percent(self.hypothesis.level)} CI"
        self.when = self.visit_in_text(results.visit)

        # Analyses that would read the same are told apart by their ids.
        generic = {
            a.id: a.title or (naming.assumption_name(a), naming.method_name(a))
            for a in self.plan.analysis
        }
        repeats = Counter(generic.values())
        self._suffix = {
            name: f" ({name})" if repeats[words] > 1 else "" for name, words in generic.items()
        }

    def visit_in_text(self, visit: int) -> str:
        """``Week 8``, or ``visit 7`` where the label is a bare number."""
        label = self.visits[visit]
        noun = "week" if self.trial.columns.visit.lower() in ("week", "weeks") else "visit"
        return label if any(c.isalpha() for c in label) else f"{noun} {label}"

    def arm_in_text(self, arm: int) -> str:
        """``Placebo``, or ``arm 1`` where the label is a bare number."""
        label = self.arms[arm]
        return label if any(c.isalpha() for c in label) else f"arm {label}"

    def arm_head(self, arm: int) -> str:
        """``Placebo (N=88)``."""
        label = self.arms[arm]
        return (
            f"{label if label == self.arm_in_text(arm) else f'Arm {label}'} (N={self.sizes[arm]})"
        )

    def contrast(self, arm: int) -> str:
        """``Drug minus Placebo``."""
        return f"{self.arm_in_text(arm)} minus {self.arm_in_text(0)}"

    def delta_in_words(self, delta: Delta) -> str:
        """What is added to which values."""
        return naming.delta_in_words(delta, [self.arm_in_text(arm) for arm in self.active])

    def key(self, stem: str, arm: int) -> str:
        """A display's key; the second active arm's ends in -2."""
        return stem if arm == 1 else f"{stem}-{arm}"

    def method(self, analysis: Analysis) -> str:
        """An analysis's name among those with the same assumption."""
        return (analysis.title or naming.method_name(analysis)) + self._suffix[analysis.id]

    def name(self, analysis: Analysis) -> str:
        """An analysis's name on its own."""
        if analysis.title:
            return self.method(analysis)
        return f"{naming.assumption_name(analysis)}: {self.method(analysis)}"

    def find(
        self,
        analysis: Analysis,
        parameter: str,
        arm: int,
        visit: int | None = None,
        at: float | None = None,
    ) -> Estimate:
        """An estimate, by default at the primary visit."""
        label = self.trial.visits[self.results.visit if visit is None else visit]
        found = self.results.analyses[analysis.id].findings.find(
            parameter, self.trial.arms[arm], label, at
        )
        assert found is not None
        return found

    def number(self, value: float) -> str:
        """A value in outcome units."""
        return fixed(value, self.decimals)

    def p(self, value: float) -> str:
        """A p-value."""
        return p_value(value, self.hypothesis.alpha, self.plan.report.p_decimals)

    def text(self, estimate: Estimate, statistic: str) -> str:
        """One of an estimate's numbers; proportions are printed as percentages."""
        if not estimate.is_estimable:
            return NOT_ESTIMABLE
        value: float = getattr(estimate, statistic)
        finer = int(statistic.startswith("mc_se"))
        if statistic == "p":
            return self.p(value)
        if statistic == "mc_se_p":
            return fixed(value, self.plan.report.p_decimals + 1)
        if statistic == "df":
            return fixed(value, 1)
        if estimate.quantity.parameter.startswith("risk"):
            return fixed(100 * value, 1 + finer)
        return fixed(value, self.decimals + finer)

    def cells(
        self, analysis: str, estimate: Estimate, statistics: Sequence[str] = INFERENCE
    ) -> list[Cell]:
        """Cells for some of an estimate's numbers."""
        q = estimate.quantity
        return [
            Cell(
                self.text(estimate, name),
                Statistic(
                    name, getattr(estimate, name), analysis, q.parameter, q.arm, q.visit, q.at
                ),
            )
            for name in statistics
        ]

    def comparison_cells(
        self, analysis: Analysis, parameters: tuple[str, str], arm: int, at: float | None = None
    ) -> list[Cell]:
        """An arm's and the control's estimate of one parameter, then the comparison's inference."""
        own, comparison = parameters
        cells = []
        for side in (arm, 0):
            cells += self.cells(analysis.id, self.find(analysis, own, side, at=at), ["estimate"])
        return cells + self.cells(analysis.id, self.find(analysis, comparison, arm, at=at))

    def comparison_columns(self, span: str, arm: int) -> list[Column]:
        """The columns of ``comparison_cells``."""
        arms = [Column(self.arm_head(side), span) for side in (arm, 0)]
        return arms + self.inference_columns("Difference")

    def inference_columns(self, head: str = "Estimate") -> list[Column]:
        """The columns of the statistics in INFERENCE."""
        limits = [Column(side, self.interval) for side in ("Lower", "Upper")]
        return [Column(head), Column("SE"), *limits, Column("p-value")]

    def count(self, value: int, category: str, arm: int | None, visit: int | None = None) -> Cell:
        """A count in an arm, or in all."""
        return Cell(str(value), self.described("n", value, category, arm, visit))

    def share(
        self, value: int, category: str, arm: int | None, visit: int | None = None
    ) -> list[Cell]:
        """A count, and its percentage of the arm or of all subjects."""
        part = 100 * value / (sum(self.sizes) if arm is None else self.sizes[arm])
        shown = Cell(f"({fixed(part, 1)})", self.described("percent", part, category, arm, visit))
        return [self.count(value, category, arm, visit), shown if value else Cell()]

    def described(
        self, name: str, value: float, category: str, arm: int | None, visit: int | None = None
    ) -> Statistic:
        """A descriptive statistic."""
        return Statistic(
            name,
            float(value),
            arm="" if arm is None else self.trial.arms[arm],
            visit="" if visit is None else self.trial.visits[visit],
            category=category,
        )

    def in_brief(self, estimate: Estimate) -> str:
        """``-2.802 (95% CI -5.007 to -0.596; p = 0.013)``."""
        if not estimate.is_estimable:
            return "not estimable"
        value, lower, upper, p = (
            self.text(estimate, name) for name in ("estimate", "lower", "upper", "p")
        )
        if estimate.quantity.parameter.startswith("risk"):
            value += " percentage points"
        if not isfinite(estimate.p):
            return value
        p = f"p {p[0]} {p[1:]}" if p[0] in "<>" else f"p = {p}"
        if self.hypothesis.benefit:
            p = f"one-sided {p}"
        return f"{value} ({self.interval} {lower} to {upper}; {p})"

    @property
    def test(self) -> str:
        """``two-sided 5% level``."""
        return (
            f"{'one' if self.hypothesis.benefit else 'two'}-sided "
            f"{percent(self.hypothesis.alpha)} level"
        )

    @property
    def sign_note(self) -> str:
        """The footnote on the direction of differences and on the test."""
        note = f"Differences are the active arm minus {self.arm_in_text(0)}"
        if better := self.plan.data.better:
            note += (
                f"; {'negative' if better == 'lower' else 'positive'} values favour the active arm"
            )
        if not any(analysis.has_variance for analysis in self.plan.analysis):
            return f"{note}."
        if not self.hypothesis.benefit:
            return f"{note}. P-values are two-sided."
        side = "below" if self.hypothesis.benefit < 0 else "above"
        return (
            f"{note}. P-values are one-sided, for a difference {side} "
            f"{plain(self.hypothesis.null)}."
        )

    def notes(
        self, analyses: Sequence[Analysis], means: bool = True
    ) -> tuple[dict[str, str], list[str]]:
        """Each analysis's mark, and the footnotes on models, variances and abbreviations."""
        models = {a.id: naming.model_note(self.results, a, means) for a in analyses}
        distinct = list(dict.fromkeys(models.values()))
        letters = [*ascii_lowercase, *map(str, range(27, len(distinct) + 1))]
        mark = {
            note: f"[{letters[i]}]" if len(distinct) > 1 else "" for i, note in enumerate(distinct)
        }
        efforts: dict[str, dict[str, list[str]]] = {}
        for analysis in analyses:
            notes = efforts.setdefault(naming.method_name(analysis), {})
            notes.setdefault(naming.effort_note(analysis), []).append(analysis.id)
        effort = " ".join(
            f"{method} ({', '.join(ids)}): {note}." if len(notes) > 1 else f"{method}: {note}."
            for method, notes in efforts.items()
            for note, ids in notes.items()
        )
        marks = {name: f" {mark[note]}".rstrip() for name, note in models.items()}
        return marks, [
            *(f"{mark[note]} {note}".strip() for note in distinct),
            effort,
            self.glossary(analyses),
        ]

    def glossary(self, analyses: Sequence[Analysis]) -> str:
        """The abbreviations in these analyses' names."""
        names = {naming.method_name(analysis).split(",")[0] for analysis in analyses}
        methods: dict[str, str] = {}
        for analysis in analyses:
            methods |= prose.method_part(analysis, "abbreviations")
        strategies = naming.abbreviations([a.setting("strategy", "mar") for a in analyses])
        words = [
            "CI = confidence interval",
            *(f"{k} = {v}" for k, v in sorted(methods.items()) if k in names),
            strategies,
        ]
        found = (self.results.analyses[a.id].findings.estimates for a in analyses)
        if not all(estimate.is_estimable for estimates in found for estimate in estimates):
            words.append(f"{NOT_ESTIMABLE} = not estimable")
        return "; ".join(filter(None, words)) + "."


def _relabelled(names: tuple[str, ...], labels: dict[str, str]) -> list[str]:
    chosen = {position(name, names): label for name, label in labels.items()}
    return [chosen.get(index, name) for index, name in enumerate(names)]
