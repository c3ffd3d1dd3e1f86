"""One controller's plain episodes: those that are stored, those still missing, and when to stop."""

from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.statistics.positions import positions_of
from ccgym.evaluation.statistics.stopping import look_share, next_look
from ccgym.evaluation.statistics.tally import Chunk, Tally, merge
from ccgym.evaluation.statistics.verdicts import evidence_of, may_stop
from ccgym.evaluation.store.folder import RunFolder


class PlainEpisodes:
    """A round is all the episodes up to the next look at the verdicts."""

    def __init__(self, experiment: Experiment, index: int) -> None:
        self._experiment = experiment
        self._index = index
        self._folder: RunFolder | None = None
        self._chunks: list[Chunk] = []
        self.goal = next_look(0, experiment.episodes) if experiment.sampling.until else experiment.episodes

    @property
    def chunks(self) -> list[Chunk]:
        """In order, up to the goal. No chunk crosses a look, but a resumed run may have some beyond this one."""
        return sorted((chunk for chunk in self._chunks if chunk.start < self.goal), key=lambda chunk: chunk.start)

    def tally(self) -> Tally:
        return merge([chunk.tally for chunk in self.chunks])

    def resume(self, folder: RunFolder) -> None:
        self._folder = folder
        self._chunks = folder.resume(self._index)

    def add(self, chunk: Chunk) -> None:
        self._chunks.append(self._folder.add(self._index, chunk) if self._folder else chunk)

    def missing(self) -> list[range]:
        chunks = self.chunks
        stops = [0, *(chunk.episodes.stop for chunk in chunks)]
        starts = [*(chunk.start for chunk in chunks), self.goal]
        return [gap for gap in map(range, stops, starts) if gap]

    def next_round(self) -> list[range]:
        """The episodes to run next; none once the cap is reached or the verdicts allow stopping."""
        cap = self._experiment.episodes
        while not self.missing() and self.goal < cap and not self._is_decided():
            self.goal = next_look(self.goal, cap)
        return self.missing()

    def _is_decided(self) -> bool:
        experiment = self._experiment
        share = look_share(self.goal, experiment.episodes)
        evidence = evidence_of(positions_of(experiment.plant), self.tally())
        return may_stop([each.estimate(share) for each in evidence], str(experiment.sampling.until))
