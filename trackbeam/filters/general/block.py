"""A TrackModel over a block of tracks: all their first rows together, then their second, and so on.

A track's stored row has a few scalars, the mean and covariance of q(m), and then its two accounts
(see `verdicts`), each laid out as in `record`.
"""

import functools
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.errors import TrackbeamError
from trackbeam.filters.blocks import INIT, OUTLIER, UPDATED
from trackbeam.filters.default.bank import Bank
from trackbeam.filters.general import calls, record, smoother, steps, verdicts
from trackbeam.filters.general.calls import Faults
from trackbeam.filters.general.lines import at_every_level, by_cubature
from trackbeam.filters.general.measurement import Fits, Measured
from trackbeam.filters.general.record import LOG_ODDS, MISSES, NIS, ORIGIN, USED
from trackbeam.filters.general.stacks import LEVELS
from trackbeam.filters.general.track_model import Measurement, TrackModel
from trackbeam.filters.windows import Windows

# A digest of the model's identity; whether the track has a state; how many rows in a row the model
# has failed on; and the seconds that those rows have put between the state and the track's time.
_MODEL, _IS_STARTED, _FAILURES, _BEHIND_S, _M = range(5)
_MOST_MISSES = 8  # After so many outliers in a row, a prediction is worth less than a fresh start.
_TRACKS_AT_ONCE = 128  # More would only crowd the CPU's cache.
_NO_MEASUREMENT = "It has the columns of none of the model's measurements."
_OVERFLOW = "The model's numbers overflowed."


class Rows(NamedTuple):
    """Track after track, and in time order within each."""

    interval_s: Floats  # Since the track's previous row: 0 for a tie, inf to start a segment.
    columns: Mapping[str, Floats]  # The model's inputs, with NaN where a row has none.
    as_dicts: Callable[[Indices], list[dict[str, Any]]]  # Some rows, for the model's `start`.


class Results(NamedTuple):
    """One for each row. Those of a row in `faults` hold anything."""

    mean: Floats  # (rows, n)
    cov: Floats  # (rows, n, n)
    noise_level: Floats
    nis: Floats
    status: NDArray[np.int8]
    sigmas: Floats  # (rows, len(model.measured)): as learnt, or NaN if the row had no such value.
    m_mean: Floats  # These three have no rows unless they were asked for.
    m_cov: Floats
    q: Floats
    faults: Faults


class BlockFilter:
    """Results are the same bits however a track is cut between calls, and whichever share one."""

    def __init__(
        self, model: TrackModel, bank: Bank, wild_chance: float = verdicts.WILD_AT_START
    ) -> None:
        self.model, n = model, len(model.state)
        # One tail, for poor values. Those that are far worse are for `verdicts` to refuse.
        tails = [[(1.0, (1,) * len(kind.columns))] for kind in model.measurements]
        plan, self.kinds, self.head = record.lay_out(n, n, bank, tails)
        self.plan = plan._replace(learns_r=bank.learns_plot_errors)
        self.head[record.USUAL_LOG_LEVEL] = np.nan
        self.head[[kind.at + record.WILD_CHANCE for kind in self.kinds]] = wild_chance
        self.first_level = float(np.exp((bank.start * bank.log_level).sum()))
        self.accounts_at = _M + n + n * n
        self.state_size = self.accounts_at + 2 * record.row_size(plan, n)
        digest = hashlib.sha256(json.dumps(model.identity).encode()).digest()
        self.digest = float(int.from_bytes(digest[:6]) + 1)

    def owns(self, states: Floats) -> bool:
        """Whether these rows are blank, or were left by this model."""
        if states.shape[1] != self.state_size:
            return not len(states)
        return bool(((states[:, _MODEL] == 0) | (states[:, _MODEL] == self.digest)).all())

    def run(
        self,
        rows: Rows,
        starts: Indices,
        states: Floats,
        windows: Windows | None = None,
        posterior: bool = False,
    ) -> Results:
        """Filter each track's rows, carrying on from its row of `states`, which is updated.

        With `windows`, only the rows that they finish get estimates, and `states` stand after them.
        """
        if not self.owns(states):
            raise TrackbeamError(f"The stored tracks are not those of {self.model.label}.")
        states[:, _MODEL] = self.digest
        done = counts = np.diff(starts)
        if windows is not None:
            done, counts = windows.done, np.zeros_like(counts)
            owners = np.searchsorted(starts, windows.first, side="right") - 1
            np.maximum.at(counts, owners, windows.end - starts[owners])
        with np.errstate(all="ignore"):
            run = _Run(self, rows, windows is not None, posterior)
            longest_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            for first in range(0, len(longest_first), _TRACKS_AT_ONCE):
                tracks = longest_first[first : first + _TRACKS_AT_ONCE]
                states[tracks] = run.follow(
                    states[tracks], starts[tracks], counts[tracks], done[tracks]
                )
        if windows is None:
            return run.out
        mean, cov = smoother.smooth(run.links, windows, run.out.mean, run.out.cov)
        return run.out._replace(mean=mean, cov=cov)


class _Sensor(NamedTuple):
    """A kind of measurement, with what a block's rows have of it."""

    measurement: Measurement
    kind: record.Kind
    applies: Mask  # (rows,)
    y: Floats  # (rows, m)
    noise: Floats  # (1, m, m)
    outputs: list[int]  # Its columns in `Results.sigmas`.


class _Run:
    """One call of `BlockFilter.run`."""

    def __init__(self, setup: BlockFilter, rows: Rows, smooths: bool, posterior: bool) -> None:
        self.setup, self.model, self.rows = setup, setup.model, rows
        count, n, measured = len(rows.interval_s), setup.plan.n, self.model.measured
        self.plan = setup.plan._replace(joint=3 * n) if smooths else setup.plan
        self.roots, self.noise_faults = calls.unit_roots(self.model, rows.interval_s)
        self.sensors = [
            _Sensor(
                measurement,
                kind,
                ~np.isnan([rows.columns[name] for name in measurement.needs]).any(axis=0),
                np.stack([rows.columns[name] for name in measurement.columns], axis=1),
                np.diag(np.square(measurement.sigmas))[None],
                [measured.index(name) for name in measurement.columns],
            )
            for measurement, kind in zip(self.model.measurements, setup.kinds, strict=True)
        ]
        self.is_usable = np.any([sensor.applies for sensor in self.sensors], axis=0)
        self.links, extra = smoother.blank_links(count * smooths, n), count * posterior
        self.out = Results(
            *(np.zeros(shape) for shape in ((count, n), (count, n, n), count, count)),
            np.full(count, OUTLIER, np.int8),
            np.full((count, len(measured)), np.nan),
            *(np.zeros(shape) for shape in ((extra, n), (extra, n, n), (extra, n, n))),
            {},
        )

    def follow(self, states: Floats, firsts: Indices, counts: Indices, done: Indices) -> Floats:
        """Step tracks whose `counts` fall. Returns their states after `done` rows each."""
        kept, stops = states.copy(), set(done.tolist())
        actives = np.searchsorted(-counts, -np.arange(counts[0]))
        for step, active in enumerate(actives.tolist()):
            self._step(states[:active], firsts[:active] + step)
            if step + 1 in stops:
                kept[done == step + 1] = states[done == step + 1]
        return kept

    def _step(self, states: Floats, rows: Indices) -> None:
        """Apply one row to each track. A row that fails leaves its track's accounts alone."""
        intervals = self.rows.interval_s[rows]
        goes_on = (intervals < np.inf) & (states[:, _IS_STARTED] > 0)
        afresh = []
        if goes_on.all():
            afresh = self._carry_on(states, rows, intervals)
        else:
            states[~goes_on, _IS_STARTED] = 0.0
            afresh = np.flatnonzero(~goes_on).tolist()
            if len(tracks := np.flatnonzero(goes_on)):
                some = states[tracks]
                afresh += tracks[self._carry_on(some, rows[tracks], intervals[tracks])].tolist()
                states[tracks] = some
        if afresh:
            self._start(states, rows, afresh)

    def _carry_on(self, states: Floats, rows: Indices, intervals: Floats) -> list[int]:
        """Predict and update. Returns the tracks that had better start afresh at this row."""
        # By track.
        faults = dict.fromkeys(np.flatnonzero(~self.is_usable[rows]).tolist(), _NO_MEASUREMENT)
        intervals, roots = self._since_state(states, rows, intervals, faults)
        stored = states[:, self.setup.accounts_at :].reshape(len(states), 2, -1)
        accounts = self._predict(stored, intervals, roots, faults)
        for sensor in self.sensors:
            self._update(sensor, accounts, rows, intervals, roots, faults)
        self._finish(states, stored, accounts, rows, roots, faults)

        is_lost = stored[:, 0, MISSES] > _MOST_MISSES
        for track, message in faults.items():
            self.out.faults[int(rows[track])] = message
            states[track, _FAILURES] += 1
            states[track, _BEHIND_S] = intervals[track]
            # If the fault comes again, it may lie in the state and not in the rows.
            is_lost[track] = states[track, _FAILURES] > 1
        return np.flatnonzero(is_lost).tolist()

    def _since_state(
        self, states: Floats, rows: Indices, intervals: Floats, faults: Faults
    ) -> tuple[Floats, Floats]:
        """The time from each track's state to its row, and the root of the unit noise over that."""
        roots, behind = self.roots[rows], states[:, _BEHIND_S]
        if self.noise_faults:
            for track, row in enumerate(rows.tolist()):
                if row in self.noise_faults and not behind[track]:
                    faults[track] = self.noise_faults[row]
        if behind.any():
            late, intervals = np.flatnonzero(behind), intervals.copy()
            intervals[late] = np.round(intervals[late] + behind[late], 6)  # Times are microseconds.
            roots[late], found = calls.unit_roots(self.model, intervals[late])
            faults |= {int(late[at]): message for at, message in found.items()}
        return intervals, roots

    def _predict(self, stored: Floats, intervals: Floats, roots: Floats, faults: Faults) -> Floats:
        """Each track's two accounts, as adjacent joint rows."""
        tracks, sides = np.nonzero(stored[:, :, LOG_ODDS] > verdicts.NO_RIVAL)
        places, raised, intervals = 2 * tracks + sides, Faults(), intervals[tracks]
        f = functools.partial(by_cubature, calls.through_f(self.model, intervals, raised))
        priors, is_found = steps.predict(
            self.plan, stored[tracks, sides], intervals, roots[tracks], f
        )
        priors[:, ORIGIN] = sides
        accounts = np.empty((2 * len(stored), priors.shape[1]))
        accounts[:, LOG_ODDS] = verdicts.NO_RIVAL
        accounts[places] = priors
        if not is_found.all():
            _drop(accounts, places, is_found, raised, "The model's f is not finite.", faults)
        return accounts

    def _update(
        self,
        sensor: _Sensor,
        accounts: Floats,
        rows: Indices,
        intervals: Floats,
        roots: Floats,
        faults: Faults,
    ) -> None:
        is_live = accounts[:, LOG_ODDS] > verdicts.NO_RIVAL
        if not len(places := np.flatnonzero(is_live & sensor.applies[rows].repeat(2))):
            return
        tracks, raised = places // 2, Faults()
        y, h = self._misfit(sensor, rows[tracks], raised)
        noise, rates = sensor.noise.repeat(len(y), axis=0), np.zeros((len(y), self.plan.n, 1))
        seen = Measured(y, noise, intervals[tracks], roots[tracks], rates)
        used, fits, lines = steps.update(self.plan, sensor.kind, accounts[places], seen, h)
        if not lines.is_found.all():
            _drop(accounts, places, lines.is_found, raised, _not_finite(sensor), faults)
            left = accounts[places, LOG_ODDS] > verdicts.NO_RIVAL
            places, used, fits = places[left], used[left], Fits(*(each[left] for each in fits))
        verdicts.judge(self.plan, sensor.kind, accounts, places, used, fits)

    def _misfit(self, sensor: _Sensor, rows: Indices, raised: Faults) -> tuple[Floats, Any]:
        """These rows' values y, and the means to fit lines through h(x) - y."""
        y, given = sensor.y[rows], self.rows.columns
        row = {name: given[name][rows] for name in sensor.measurement.needs}
        return y, functools.partial(
            by_cubature, calls.through_h(sensor.measurement, row, y, raised)
        )

    def _finish(
        self,
        states: Floats,
        stored: Floats,
        accounts: Floats,
        rows: Indices,
        roots: Floats,
        faults: Faults,
    ) -> None:
        """Write the estimates and the new states, for all tracks that have no fault."""
        n, out = self.plan.n, self.out
        is_live = accounts[:, LOG_ODDS] > verdicts.NO_RIVAL
        for track in faults:
            is_live[2 * track : 2 * track + 2] = False
        places = np.flatnonzero(is_live)
        tracks, sides = np.divmod(places, 2)
        found = steps.moments(self.plan, accounts[places], roots[tracks])
        if not (is_sound := np.isfinite(found.cov).all(axis=(1, 2))).all():
            _drop(accounts, places, is_sound, {}, _OVERFLOW, faults)
            return self._finish(states, stored, accounts, rows, roots, faults)

        found.rows[:, MISSES] = (found.rows[:, MISSES] + 1) * (found.rows[:, USED] == 0)
        stored[tracks, 1, LOG_ODDS] = verdicts.NO_RIVAL
        stored[tracks, sides] = found.rows
        if len(self.links.origin):
            self.links.origin[rows[tracks], sides] = found.rows[:, ORIGIN]
            smoother.link(self.links, rows[tracks], sides, found.mean, found.cov)
        if sides.any():
            found, tracks = _leaders(found, sides, n), tracks[sides == 0]
        rows, m_mean, m_cov = (
            rows[tracks],
            found.mean[:, n : 2 * n],
            found.cov[:, n : 2 * n, n : 2 * n],
        )
        states[tracks, _FAILURES:_M] = 0.0
        states[tracks, _M : _M + n] = m_mean
        states[tracks, _M + n : self.setup.accounts_at] = m_cov.reshape(len(rows), n * n)
        out.mean[rows], out.cov[rows] = found.mean[:, :n], found.cov[:, :n, :n]
        out.noise_level[rows], out.nis[rows] = found.level, found.rows[:, NIS]
        out.status[rows[found.rows[:, USED] > 0]] = UPDATED
        self._write_sigmas(rows, found.rows)
        if len(out.q):
            out.m_mean[rows], out.m_cov[rows], out.q[rows] = m_mean, m_cov, found.q
        return None

    def _write_sigmas(self, rows: Indices, accounts: Floats) -> None:
        for sensor in self.sensors:
            applies, first = sensor.applies[rows], sensor.kind.scales_at
            factors = accounts[applies, first : self.plan.head : record.SCALE_SIZE]
            variances = factors[:, : len(sensor.outputs)] * sensor.noise[0].diagonal()
            self.out.sigmas[rows[applies, None], sensor.outputs] = np.sqrt(variances)

    def _start(self, states: Floats, rows: Indices, tracks: list[int]) -> None:
        """Begin a segment for each of these tracks, if the model can. If not, the track stands."""
        n, out, begun, faults = self.plan.n, self.out, {}, Faults()
        for track, row in zip(tracks, self.rows.as_dicts(rows[tracks]), strict=True):
            x = calls.started(self.model, row) if self.is_usable[rows[track]] else _NO_MEASUREMENT
            if isinstance(x, str):
                faults[track] = x
            else:
                begun[track] = x
        if begun:
            which = np.array(list(begun))
            mean, cov = (np.array(part) for part in zip(*begun.values(), strict=True))
            self._try_h(which, rows[which], *at_every_level(mean, cov), faults)
            good = ~np.isin(which, list(faults))
            which, mean, cov = which[good], mean[good], cov[good]
            self._store_start(states, which, mean, cov)
            at = rows[which]
            out.mean[at], out.cov[at], out.status[at], out.nis[at] = mean, cov, INIT, 0.0
            out.noise_level[at] = self.setup.first_level
            self._write_sigmas(at, states[which, self.setup.accounts_at :])
            if len(out.q):
                out.m_mean[at], out.m_cov[at], out.q[at] = mean, cov, np.zeros((n, n))
            if len(self.links.origin):
                self.links.origin[at] = smoother.BEGINS
            for row in at.tolist():
                out.faults.pop(row, None)
        for track, message in faults.items():
            if not states[track, _IS_STARTED]:
                out.faults[int(rows[track])] = message

    def _try_h(
        self, tracks: Indices, rows: Indices, means: Floats, covs: Floats, faults: Faults
    ) -> None:
        """A row that h fails on starts no track, though only `start` takes in its values."""
        for sensor in self.sensors:
            if len(some := np.flatnonzero(sensor.applies[rows])):
                raised = Faults()
                lines = self._misfit(sensor, rows[some], raised)[1](means[some], covs[some])
                for at in np.flatnonzero(~lines.is_found).tolist():
                    faults.setdefault(int(tracks[some[at]]), raised.get(at, _not_finite(sensor)))

    def _store_start(self, states: Floats, tracks: Indices, mean: Floats, cov: Floats) -> None:
        n, first, head = self.plan.n, self.setup.accounts_at, self.setup.head
        gaussians = np.concatenate([mean, cov.reshape(len(cov), n * n)], axis=1)
        fresh = np.zeros((len(tracks), states.shape[1]))
        fresh[:, _MODEL], fresh[:, _IS_STARTED], fresh[:, _M:first] = (
            self.setup.digest,
            1,
            gaussians,
        )
        leader, rival = np.hsplit(fresh[:, first:], 2)
        leader[:, : len(head)], leader[:, len(head) :] = head, gaussians.repeat(LEVELS, axis=1)
        rival[:, LOG_ODDS] = verdicts.NO_RIVAL
        # A track that was lost keeps its sigmas, or ones that are far too small would stay so.
        was_lost = states[tracks, _IS_STARTED] > 0
        for sensor in self.sensors if was_lost.any() else ():
            at = sensor.kind.scales_at
            end = at + len(sensor.outputs) * record.SCALE_SIZE
            leader[was_lost, at:end] = states[tracks[was_lost], first + at : first + end]
        states[tracks] = fresh


def _leaders(found: steps.Moments, sides: Indices, n: int) -> steps.Moments:
    """The leading accounts, each with a covariance of x that admits its rival, by the odds."""
    rivals = np.flatnonzero(sides)
    apart = found.mean[rivals, :n] - found.mean[rivals - 1, :n]
    chances = found.chance[rivals, None, None]
    found.cov[rivals - 1, :n, :n] += chances * (apart[:, :, None] * apart[:, None, :])
    leaders = np.flatnonzero(sides == 0)
    return steps.Moments(*(each[leaders] for each in found))


def _drop(
    accounts: Floats, places: Indices, is_good: Mask, raised: Faults, usual: str, faults: Faults
) -> None:
    """A rival that fails is forgotten. A leader that fails costs its track this row."""
    for at in np.flatnonzero(~is_good).tolist():
        track, side = divmod(int(places[at]), 2)
        accounts[2 * track + side : 2 * track + 2, LOG_ODDS] = verdicts.NO_RIVAL
        if side == 0:
            faults.setdefault(track, raised.get(at, usual))


def _not_finite(sensor: _Sensor) -> str:
    return f"The model's h of {sensor.measurement.label} is not finite."
