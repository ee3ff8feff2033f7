"""An index's prior, which must never carry a removed user into a file."""

from typing import TYPE_CHECKING

from privann.search.store import Store
from privann.storage.contents import Arrays
from privann.support.errors import StateError

if TYPE_CHECKING:
    from privann.search.posterior import Prior


class PriorSlot:
    """The prior, if one was fitted. The caller holds the index's lock."""

    def __init__(self) -> None:
        self.prior: Prior | None = None
        self._knows_removed = False

    def required(self) -> "Prior":
        if self.prior is None:
            raise StateError(
                'rank="posterior" needs a prior; call index.fit_prior() (`privann build --prior`)'
            )
        return self.prior

    def fit(self, store: Store) -> None:
        from privann.search.posterior import Prior

        self.prior = Prior.fit(store)
        self._knows_removed = False

    def restore(self, store: Store, arrays: Arrays) -> None:
        from privann.search.posterior import Prior

        self.prior = Prior.from_arrays(store.scheme, arrays)

    def note_removal(self) -> None:
        self._knows_removed = self.prior is not None

    def to_arrays(self, store: Store) -> Arrays:
        """The prior for a file. One that learned from a removed user is fitted again first."""
        if self._knows_removed and len(store):
            self.fit(store)
        elif self._knows_removed:
            self.prior = None
            self._knows_removed = False
        return {} if self.prior is None else self.prior.to_arrays()
