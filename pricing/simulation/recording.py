"""A walk that keeps what a reverse pass needs. A path that has stopped costs nothing more, forwards or backwards."""

from dataclasses import replace

import numpy as np

from pricing.arrays import Array, Cube, Indices, Matrix, Vector
from pricing.contracts.script.instructions import ROW
from pricing.contracts.script.record import Record
from pricing.models.draws import Draws
from pricing.models.segments import Segment, spot_shocks
from pricing.models.simulator import Moved, Simulator
from pricing.sampling.nets import REPLICATES
from pricing.simulation.walker import Stretch, Walk, Walker


class RecordingWalk(Walk):
    """The walk of a walker that has one program, which the `record` runs."""

    def __init__(self, walker: Walker, record: Record) -> None:
        super().__init__(walker)
        self.record, self._passed = record, list[tuple[Stretch, Segment]]()

    def run_programs(self, stretch: Stretch, draws: Draws, moved: Moved, spots: Cube, paths: Indices) -> None:
        if timetable := stretch.timetables.get(0):
            self.record.advance(spots, timetable.occurrences[:, ROW], timetable.discounted_by(moved.rates).discounts)
        simulator, intervals = self.walker.simulator, slice(stretch.first_date, stretch.last_date)
        assert isinstance(simulator, Simulator)
        segment = Segment(
            intervals=intervals,
            steps=slice(*simulator.grid.date_rows[[intervals.start, intervals.stop]].tolist()),
            paths=paths,
            logs=[(group, column) for group in moved.logs for column in range(group.shape[1])],
            payoff_adjoints=spots[:0],
            normals=draws.brownian,
            shocks=spot_shocks(simulator.model, draws.brownian, moved.shocks),
            jump_normals=list(simulator.jump_normals(draws, intervals.stop - intervals.start)),
            finer=None if draws.finer is None else draws.finer.brownian,
        )
        self._passed.append((stretch, segment))

    def running(self, stretch: Stretch) -> Array:
        return self.record.running()

    def keep(self, lanes: Indices) -> None:
        super().keep(lanes)
        self.record.keep(lanes)

    def unwound(self, weights: Vector) -> tuple[list[Segment], Matrix]:
        """The segments with the adjoints of the paths' weighted values, and `PayoffAdjoints.log_discount_adjoints`."""
        payoff_adjoints = [
            np.zeros((*stretch.is_observed.shape, segment.paths.size)) for stretch, segment in self._passed
        ]
        discount_adjoints = np.zeros((self.walker.programs[0].times.size, REPLICATES))
        with_occurrences = [
            log_adjoints
            for log_adjoints, (stretch, _) in zip(payoff_adjoints, self._passed, strict=True)
            if stretch.timetables
        ]
        self.record.unwind(with_occurrences, discount_adjoints, 0, weights)
        segments, dividends = [], 0
        for log_adjoints, (stretch, segment) in zip(payoff_adjoints, self._passed, strict=True):
            segments.append(replace(segment, payoff_adjoints=log_adjoints))
            if stretch.dividend is not None:
                segments.append(segments[-1].split_off_dividend(dividends))
                dividends += 1
        return segments, discount_adjoints
