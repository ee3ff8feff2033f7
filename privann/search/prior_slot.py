"""An index's prior, which must never carry a removed or replaced sketch into a file."""

from typing import TYPE_CHECKING

from privann.search.store import Store
from privann.storage.contents import Arrays
from privann.support.errors import StateError

if TYPE_CHECKING:
    from privann.search.posterior import Prior


class PriorSlot:
    """The prior, if one was fitted. The caller holds the index's lock.

    Attributes:
        removals: how often sketches have left the index. A prior whose sample was taken at a lower
            count may have learned from one of them.
    """

    def __init__(self) -> None:
        self.prior: Prior | None = None
        self.removals = 0
        self._sampled_at = 0

    def required(self) -> "Prior":
        if self.prior is None:
            raise StateError(
                'rank="posterior" needs a prior; call index.fit_prior() (`privann build --prior`)'
            )
        return self.prior

    def install(self, prior: "Prior | None", sampled_at: int) -> None:
        """Use a prior whose sample was taken when ``removals`` was ``sampled_at``."""
        # In this order, a save beside this one never takes the old prior for up to date.
        self.prior = prior
        self._sampled_at = sampled_at

    def restore(self, store: Store, arrays: Arrays) -> None:
        from privann.search.posterior import Prior

        self.install(Prior.from_arrays(store.scheme, arrays), self.removals)

    def note_removal(self) -> None:
        self.removals += 1

    def to_arrays(self, store: Store) -> Arrays:
        """The prior for a file. One that may know of a sketch that has left is fitted again."""
        if self.prior is not None and self._sampled_at != self.removals:
            from privann.search.posterior import Sample

            fresh = self.prior.refitted(store.scheme, Sample.of(store)) if len(store) else None
            self.install(fresh, self.removals)
        return {} if self.prior is None else self.prior.to_arrays()
