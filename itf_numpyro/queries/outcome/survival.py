"""The law of a row's time and event under Cox's model, as a table would record them.

That needs a law for the censoring too, which is Nelson and Aalen's estimate for all rows alike.
"""

import numpy as np

from itf_numpyro.tables.analysis.families import Risks

_SPANS = 10  # over which a hazard's jumps are spread to give a density
_TRIES = 64  # for a time that suits a known event


class Survival:
    def __init__(self, times: np.ndarray, events: np.ndarray, predictors: np.ndarray) -> None:
        """From the fitted rows, with their linear predictors in each state: (states, rows)."""
        seen = ~np.isnan(times + events)
        times, events, predictors = times[seen], events[seen], np.nan_to_num(predictors[:, seen])
        risks, rng = Risks.of(times), np.random.default_rng(0)
        self.times, places = np.unique(times, return_index=True)
        each = (risks.hazards(x, 1, events * rng.exponential(size=len(x))) for x in predictors)
        #: Summed up to each of `times`: of the event, (states, times), and of censoring.
        self.hazards = np.array([x[places] for x in each])
        self.censoring = risks.hazards(np.zeros(len(times)), 1, 1 - events)[places]
        shares = np.arange(1, _SPANS) / _SPANS
        inner = np.quantile(times[events > 0], shares, method="inverted_cdf")
        self.edges = np.unique(np.r_[inner[inner > 0], self.times[-1]])

    def _up_to(self, hazards: np.ndarray, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.times, times, "right") - 1
        return np.where(places < 0, 0, hazards[state, places])

    def _rate(self, hazards: np.ndarray, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        span = np.minimum(np.searchsorted(self.edges, times), len(self.edges) - 1)
        start, stop = np.r_[0, self.edges][span], self.edges[span]
        before = np.where(span > 0, self._up_to(hazards, start, state), 0)
        return np.maximum(self._up_to(hazards, stop, state) - before, 1e-6) / (stop - start)

    def _rates(self, predictor: np.ndarray, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(2, rows): of censoring, and of the event."""
        own = self._rate(self.hazards, times, state) * np.exp(predictor)
        return np.array([self._rate(self.censoring[None], times, 0 * state), own])

    def log_density(
        self, predictor: np.ndarray, state: np.ndarray, times: np.ndarray, events: np.ndarray
    ) -> np.ndarray:
        rates = self._rates(predictor, state, times)
        survived = self._up_to(self.hazards, times, state) * np.exp(predictor)
        survived += self._up_to(self.censoring[None], times, 0 * state)
        return np.log(np.where(events > 0, rates[1], rates[0])) - survived

    def _afresh(
        self, rng: np.random.Generator, predictor: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        needed, event = rng.exponential(size=len(state)) / np.exp(predictor), np.empty_like(state)
        for each in np.unique(state):
            event[state == each] = np.searchsorted(self.hazards[each], needed[state == each])
        censored = np.searchsorted(self.censoring, rng.exponential(size=len(state)))
        end = np.minimum(censored, len(self.times) - 1)
        return self.times[np.minimum(event, end)], 1.0 * (event <= end)

    def draw(
        self,
        rng: np.random.Generator,
        predictor: np.ndarray,
        state: np.ndarray,
        times: np.ndarray,
        events: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The times and the events, with their holes drawn."""
        times, events = times.copy(), events.copy()
        rows = np.flatnonzero(np.isnan(events) & ~np.isnan(times))
        rates = self._rates(predictor[rows], state[rows], times[rows])
        events[rows] = rng.random(len(rows)) < rates[1] / rates.sum(0)
        rows = np.flatnonzero(np.isnan(times))
        for _ in range(_TRIES):
            times[rows], drawn = self._afresh(rng, predictor[rows], state[rows])
            events[rows] = np.where(np.isnan(events[rows]), drawn, events[rows])
            rows = rows[drawn != events[rows]]
        return times, events
