"""What the user says about a file, where it does not speak for itself."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

Role = Literal["number", "time", "text"]


@dataclass(frozen=True)
class Hints:
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header: int | None = None  # its line; 0 for none
    decimal: str | None = None
    dates: str | None = None  # "dmy" or "mdy"
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()
    roles: Mapping[Hashable, Role] = field(default_factory=dict)
    others: Role | None = None  # for the columns not in `roles`; None goes by their cells
    #: Per column of text, the levels that it is known to have.
    levels: Mapping[Hashable, Sequence[str]] = field(default_factory=dict)
