"""The host's handle on a population's compiled sweeps and frames."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jmmc._compile.devices import ParallelMap, batch_size
from jmmc._compile.store import source_of
from jmmc._compile.tiles import map_tiles
from jmmc._compile.xla.hints import kept
from jmmc._sampling.block import RECORDS, Path, Tally
from jmmc._sampling.chains import AnyChains
from jmmc._sampling.state import State, Tuning
from jmmc._sampling.subjects import sweep
from jmmc._sampling.subjects.geometry import Geometry
from jmmc._sampling.subjects.target import Population
from jmmc._sampling.target import Evaluate, Setting, Terms

PIECE = 32  # chains that a core runs at once; each brings a tile of subjects to the lanes
PRIOR_COST = 100.0  # of one effect


class Swept(NamedTuple):
    """Each chain's records, and the counts summed over the chains."""

    u: np.ndarray
    terms: Terms
    common: sweep.Counts
    own: sweep.Counts


class Framed(NamedTuple):
    """Of a vector for each subject, taken in both ways."""

    standardised: np.ndarray
    effects: np.ndarray
    log_volume: np.ndarray
    log_prior: np.ndarray  # of θ


class PopulationChains(AnyChains):
    """Chains that move each subject by itself, by the compiled sweep."""

    target: Population

    def step_cost(self, state: State) -> float:
        subjects, d = self.target.columns.shape
        solves = sweep.turns(self.target.shared_size) + 1
        own = state.ensemble.setting.cost + subjects * (200 * d + d**3)
        walk = int(geometry_of(state).centred.steps) * PRIOR_COST * subjects * d
        return len(state.ensemble.x) * (solves * own + walk)

    def sweep(self, state: State, records: int, thin: int) -> tuple[State, Swept]:
        """Make `records` × `thin` sweeps."""
        self.deadline.check()
        target, ensemble, geometry = self.target, state.ensemble, geometry_of(state)
        theta, effects = target.parts(ensemble.x)
        z = self.framed(geometry, ensemble.beta, theta, effects).standardised
        shared = sweep.Shared(
            geometry=geometry,
            tiles=target.tiles,
            arguments=target.arguments(ensemble.setting),
            seed=np.uint32(self.strategy.seed),
            first_step=np.int32(self.counters.step),
            records=np.int32(records),
            thin=np.int32(thin),
            beta=ensemble.beta,
            reach=state.tuning.scale,
            zeta=state.tuning.zeta,
        )

        def filled(result: Any) -> Any:
            return jax.tree.map(lambda x: x[:, :records], result[0]), *result[1:]

        own = sweep.Chain(theta, z, np.arange(len(z), dtype=np.uint32))
        path, *counts = self._sweeps(ensemble.setting.kind)(own, shared, filled)
        solves = len(z) * (records * thin * (sweep.turns(target.shared_size) + 1) + 1)
        self.count(step=records * thin, work=records * thin * self.step_cost(state), solves=solves)
        u = target.whole(path.theta, path.effects)
        last = ensemble._replace(x=u[:, -1].copy(), terms=path.terms.take(np.s_[:, -1]))
        swept = Swept(u, path.terms, *jax.tree.map(lambda x: x.sum(0), counts))
        return state._replace(ensemble=last), swept

    def move(self, state: State, records: int, thin: int) -> tuple[State, Path, Tally]:
        state, (u, terms, common, own) = self.sweep(state, records, thin)
        values = self.target.values(u.reshape(-1, u.shape[-1]))[0].reshape(*u.shape[:2], -1)
        both = sweep.Counts(*(a + b.mean() for a, b in zip(common, own, strict=True)))
        tally = Tally(*np.zeros(len(Tally._fields)))._replace(
            micro_tries=both.micro_tries,
            macro_tries=both.macro_tries,
            accepted=both.micro_accepted + both.macro_accepted,
            failed=common.failed + own.failed.sum(),
        )
        return state, Path(values, terms, np.zeros_like(terms.base)), tally

    def evaluator(self, tuning: Tuning) -> Evaluate:
        def evaluate(setting: Setting, u: np.ndarray) -> Terms:
            terms = self.target.subject_terms(setting, *self.target.parts(u))
            return Terms(self.target.values(u)[1], terms.likelihood.sum(1))

        return evaluate

    def framed(self, geometry: Geometry, beta: float, theta: Any, vectors: Any) -> Framed:
        target = self.target
        model, seen = target.subjects("adaptive"), target.in_likelihood

        def both_ways(chain: Any, shared: Any) -> Framed:
            (theta, vectors), (sites, anchor, beta, tiles) = chain, shared
            p, log_prior = model.shared(theta)

            def one(each: Any, own: Any) -> Any:
                frame = sweep.frame_of(model, p, theta[seen] - anchor, beta, each[0], own)
                return frame.standardised(each[1]), frame.effects(each[1]), frame.log_volume()

            return Framed(*map_tiles(one, tiles, (sites, vectors)), log_prior)  # type: ignore[call-arg]

        def build() -> ParallelMap:
            source = source_of(target.source, "frames")
            return ParallelMap(both_ways, PIECE, PIECE, use="light", source=source, fewest=PIECE)

        shared = geometry.sites, geometry.anchor, beta, target.tiles
        return kept(target.programs, "frames", build)((theta, vectors), shared)

    def _sweeps(self, kind: str) -> ParallelMap:
        target = self.target
        batch = batch_size(target.bytes_per_chain + 8.0 * RECORDS * target.size)
        piece = PIECE if jax.default_backend() == "cpu" else 0

        def build() -> ParallelMap:
            return ParallelMap(
                sweep.sweeps(target.subjects(kind), target.in_likelihood),
                *(batch, piece, target.is_thread_safe),
                source=source_of(target.source, "sweeps", kind, batch),
                fewest=PIECE,
            )

        return kept(target.programs, ("sweeps", kind, batch), build)


def geometry_of(state: State) -> Geometry:
    assert isinstance(state.geometry, Geometry)
    return state.geometry
