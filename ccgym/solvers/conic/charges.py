"""The charges on the mean path, as a term of the conic program's cost."""

import cvxpy as cp
import numpy as np

from ccgym.solvers.batch import Batch
from ccgym.solvers.charges import Charges
from ccgym.solvers.conic.symbols import Symbols
from ccgym.solvers.stage_rows import cleaned_product


class ChargeTerm:
    """In the units of `Symbols.cost`."""

    def __init__(self, charges: Charges, symbols: Symbols) -> None:
        layout = charges.layout
        self._charges, self._size = charges, symbols.size
        self._prices, self._nominal = cp.Parameter(layout.count), cp.Parameter(layout.count)
        effect = cleaned_product(layout.T, symbols.lifting.mean.to_path) / symbols.size
        amounts = self._nominal + cp.multiply(self._prices, effect @ symbols.v)
        of_each = (amounts[k :: len(layout.is_peak)] for k in range(len(layout.is_peak)))
        self.cost = sum(
            cp.pos(cp.max(own)) if is_peak else cp.sum(cp.pos(own)) for own, is_peak in zip(of_each, layout.is_peak)
        )

    def set_parameters(self, batch: Batch, b: int) -> None:
        signals, reached = batch.time_data.signals, batch.peaks[b] * self._charges.layout.is_peak
        self._prices.value = signals.charges[1].ravel()
        self._nominal.value = np.ravel(self._charges.amounts(signals, batch.paths[[b]]) - reached) / self._size**2
