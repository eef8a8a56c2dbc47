"""Tell the user which rows a sample leaves out, and why."""

from collections.abc import Mapping

from pife._data.event_dates import describe_assumed
from pife._data.periods import CONSECUTIVE
from pife._formula.environment import Notes
from pife._formula.values import Cause, Missing
from pife._messages import count, listing, warn
from pife.exceptions import DataError, MissingValueWarning, SpecificationWarning

_EXAMPLES_OF_UNDEFINED = (
    "such as the log or square root of a negative number, 0 / 0, or a label that a map lacks"
)


def count_rows(missing: Missing) -> dict[Cause, int]:
    """Count the rows that each cause removes."""
    return {cause: int(where.sum()) for cause, where in missing.items()}


def report_dropped(
    by_cause: Mapping[Cause, int], notes: Notes, *, n_given: int, n_kept: int, n_at_ends: int
) -> None:
    """Give one warning about dropped rows and gaps in the calendar, or refuse if no row is left.

    The `n_at_ends` rows that shifts necessarily lose are left to the summary.
    """
    sentences, reasons = _describe_gaps(notes), []
    if missing := _list_causes(by_cause, "missing"):
        reasons.append(f"missing values ({missing})")
    if undefined := _list_causes(by_cause, "undefined"):
        reasons.append(f"undefined values ({undefined}), {_EXAMPLES_OF_UNDEFINED}")
    if n_kept == 0:
        if beyond := _list_causes(by_cause, "beyond"):
            reasons.append(f"a lag or lead beyond their entity's periods ({beyond})")
        refusal = (
            f"No rows are left: all {n_given:,} have {' or '.join(reasons)}. Fill in, change or "
            "leave out the terms that lose the most."
        )
        raise DataError(" ".join([refusal, *sentences]))
    if n_faulty := n_given - n_kept - n_at_ends:
        sentences.append(f"Dropped {n_faulty:,} of {n_given:,} rows with {' or '.join(reasons)}.")
        if n_at_ends:
            sentences.append(f"Lags, leads or differences necessarily lose {n_at_ends:,} more.")
    if sentences:
        warn(" ".join(sentences), MissingValueWarning)


def report_notes(notes: Notes) -> None:
    """Give the warnings that were noted while the formula was evaluated.

    They are about gaps in event time, event dates that may be codes for "never treated", and
    undefined values that ``entity_mean`` or ``initial`` skipped.
    """
    if periods := list(dict.fromkeys(notes.gaps_in_event_time)):
        warn(
            f"event() counts periods that the data lack, before {listing(periods, most=10)}. "
            f"{CONSECUTIVE}",
            SpecificationWarning,
        )
    for term, events in notes.doubtful_events.items():
        warn(
            f"{term!r} takes {listing(sorted(events), most=10)} as real times of treatment, at or "
            "beyond the ends of the data. If one is a code for 'never', make it missing, as with "
            "first.mask(first == code).",
            SpecificationWarning,
        )
    if notes.assumed_periods:
        warn(describe_assumed(notes.assumed_periods), SpecificationWarning)
    for name, number in notes.left_out_of_summaries.items():
        warn(
            f"entity_mean() or initial() passes over {count(number, 'row')} in which {name} has "
            f"undefined values, {_EXAMPLES_OF_UNDEFINED}.",
            MissingValueWarning,
        )


def _describe_gaps(notes: Notes) -> list[str]:
    """Return sentences on the periods that a shift loses to a gap in the calendar."""
    sentences = [
        f"{functions} is missing in all of period {listing(dict.fromkeys(lost), most=10)}, as the "
        f"calendar has {side} period that the data lack."
        for lost, functions, side in [
            (notes.periods_after_gaps, "lag() or diff()", "an earlier"),
            (notes.periods_before_gaps, "lead()", "a later"),
        ]
        if lost
    ]
    return [*sentences, CONSECUTIVE] if sentences else []


def _list_causes(by_cause: Mapping[Cause, int], kind: str) -> str:
    """List the causes of one `kind` with their numbers of rows, the largest first."""
    ranked = sorted(by_cause.items(), key=lambda pair: (-pair[1], pair[0]))
    return ", ".join(f"{c.name}: {number:,}" for c, number in ranked if number and c.kind == kind)
