"""`Groups`: how rows are grouped, as the user states it."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass

from itf_numpyro.tables.covariates import listed


@dataclass(frozen=True)
class Groups:
    """Groups of rows for `fit(table, groups=...)`, such as schools or the visits of one patient.

    :param name: the column that has each row's group. It may have no holes.
    :param slopes: complete columns of numbers or dates, such as the week of a visit. Each other
        number gets a slope in them that varies from group to group.
    :param columns: the columns that belong to the group, and have one value in each. By default
        they are those that never vary within a group. Name them where each group shows such a
        column in one row only, or to overrule what was found.

    >>> itf.Groups("patient", slopes=["week"]).slopes
    ('week',)
    """

    name: Hashable
    _: KW_ONLY
    slopes: Sequence[Hashable] = ()
    columns: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, Hashable):
            raise TypeError(
                f"The groups are named by one column, not by {type(self.name).__name__}. For "
                "classes within schools, give the column of the classes, with labels that differ "
                "between schools."
            )
        vars(self)["slopes"] = tuple(dict.fromkeys(listed(self.slopes)))
        vars(self)["columns"] = None if self.columns is None else tuple(listed(self.columns))
