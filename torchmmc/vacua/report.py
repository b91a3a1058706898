"""What a search has done, and the doubts that remain. The summary gives it as `search`."""

from dataclasses import dataclass
from typing import Any, cast

from torchmmc.saving import from_tree, stored, to_tree

PASSED, FOUND_MORE, SKIPPED = "passed", "found more", "skipped"  # the verdicts of an audit
ANNEALING, CLASSICAL = "annealing", "classical minima"  # the fuller and the cheaper method
NO_PATH = "they have no smooth path to the static model V/T, and no chain crosses to them"


@dataclass
class Report:
    """What a search has done. docs/reference.md describes each field.

    Attributes:
        method: `minima` or `scouts`.
        falls, flat: whether S falls without end in some direction, or only rises too slowly.
        escape_rate: without a bottom, the share of trajectories that leave a well with no walls.
        audit_needs: the `search_steps` that would pay for annealing, if it was too costly.
        audit_excess: the audit's log Z less that of the known vacua, if they disagree.
        audit_open: whether the last audit still found more.
        narrow_wells: whether few of the quick descents reached a vacuum that matters.
        may_escape: true if the flat directions are those of a potential beside fermions.
        moving_walls: whether a wall that was taken to be fixed has turned out not to be.
        strayed: whether, after warm-up, the chains went to minima that the search lacked.
    """

    method: str = stored("method", "scouts")
    vacua: int = stored("vacua", 0)
    steps: int = stored("steps", 0)
    starts: int = stored("starts", 0)
    carried: int = stored("carried", 0)
    unstable: int = stored("unstable", 0)
    runaways: int = stored("runaways", 0)
    reopened: int = stored("reopened", 0)
    out_of_steps: bool = stored("out_of_steps", False)
    unexplored: bool = stored("unexplored", False)
    unweighed: bool = stored("unweighed", False)
    static: bool = stored("static", False)
    falls: bool = stored("falls", False)
    flat: bool = stored("flat", False)
    may_escape: bool | None = stored("may_escape", None)
    escape_rate: float | None = stored("escape_rate", None)
    escape_rate_error: float | None = stored("escape_rate_error", None)
    audit: str = stored("audit", SKIPPED)
    audit_method: str | None = stored("audit_method", None)
    audit_needs: int | None = stored("audit_needs", None)
    audit_excess: float = stored("audit_excess", 0.0)
    audit_open: bool = stored("audit_open", False)
    narrow_wells: bool = stored("narrow_wells", False)
    moving_walls: bool = stored("moving_walls", False)
    strayed: bool = stored("strayed", False)

    @classmethod
    def of_summary(cls, summary: dict[str, Any]) -> "Report | None":
        return cast(Report | None, from_tree(Report | None, summary.get("search")))

    def for_summary(self) -> dict[str, Any]:
        return {name: value for name, value in to_tree(self).items() if value is not None}

    @property
    def unbounded(self) -> bool:
        return self.falls or self.runaways > 0

    def audit_text(self) -> str:
        text, lacking = "The audit for further vacua was skipped", "it"
        if self.audit != SKIPPED:
            by = f"{self.audit_method or ANNEALING}{' of the static model' * self.static}"
            more = "no further vacuum" if self.audit == PASSED else "more than the first starts had"
            text, lacking = f"An audit by {by} found {more}", "more by annealing"
        if self.audit_needs:
            return f"{text}; sampler.search_steps={self.audit_needs} pays for {lacking}."
        return f"{text}."

    @property
    def unaudited(self) -> bool:
        """Whether no audit was made, for lack of steps."""
        return self.audit == SKIPPED and bool(self.audit_needs)

    def warnings(self, in_a_well: bool, roughly_weighed: bool) -> list[str]:
        """The reasons not to trust the search itself."""
        found = []
        if in_a_well:
            found.append(
                "the action is unbounded below, so this is a metastable model: the results are "
                "those of its well, with walls on top of the barrier"
            )
        elif self.unbounded:
            sign = (
                f"{self.runaways} scouts ran off to infinity"
                if self.runaways
                else "S falls far out"
            )
            found.append(
                f"{sign}, so the action seems unbounded below; "
                "the means are those of its metastable vacua, until a chain leaves them"
            )
        elif self.may_escape:
            found.append(
                "the potential has flat directions, along which the fermions can let matrices "
                "escape, so the means are those of a metastable state"
            )
        elif self.flat:
            found.append(
                "the weight does not fall off along some direction, so it cannot be normalised, "
                "and nothing that changes along it has a mean; for a trace, use traceless=True"
            )
        if self.moving_walls:
            found.append(
                "a wall that was taken to be fixed moves with the other eigenvalues, so weight "
                "beyond it may be missing; write the model as a plain torchmmc.Action"
            )
        if excess := self.audit_excess:
            doubt = "a vacuum may be missing" if excess > 0 else "their weights may be wrong"
            found.append(
                f"the audit's log Z differs by {excess:+.1f} from that of the known vacua, so "
                f"{doubt}; raise sampler.search_steps, or offer backgrounds in starts()"
            )
        if self.audit_open:
            found.append(
                "every audit found further vacua, so one may still be missing; offer backgrounds "
                "in starts(), and compare runs with other seeds"
            )
        if self.narrow_wells:
            found.append(
                "a vacuum that matters is so hard to reach that annealing missed it, and so did "
                "all but one or two quick descents. A harder one may be missing; offer backgrounds "
                "in starts(), and compare runs with other seeds"
            )
        if self.unweighed:
            cause = "sampler.search_steps ran out" if self.out_of_steps else NO_PATH
            found.append(
                f"some vacua were not weighed, since {cause}. One of them may be the heaviest: "
                "compare runs from each, with sampler.search=false"
            )
        if self.unexplored or (self.out_of_steps and roughly_weighed):
            lack = "weighed only roughly" if roughly_weighed else "not scouted or not weighed"
            found.append(
                f"the search ran out of steps with some vacua {lack}, and one of them may be the "
                "heaviest; raise sampler.search_steps"
            )
        return found
