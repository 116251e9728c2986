from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Real: TypeAlias = NDArray[np.float64]
_Complex: TypeAlias = NDArray[np.complex128]
_Index: TypeAlias = NDArray[np.int64]
_Streams: TypeAlias = NDArray[Any]

# These two exist for type checking only.
Rules: TypeAlias = tuple[CombinedCell, float, bool, int, bool, _Real, float]
Table: TypeAlias = tuple[_Index, _Index, NDArray[np.intc], _Streams, _Index]

STREAM_DTYPE: np.dtype[Any]

class LimitError(Exception): ...

class CombinedCell:
    blocks: int
    users: int
    relays: int
    bs_antennas: int
    relay_antennas: int
    user_antennas: int
    def __init__(
        self,
        bs_ue: _Complex,
        bs_relay: _Complex,
        relay_ue: _Complex,
        relay_antennas: int,
        wider: CombinedCell | None = None,
    ) -> None: ...
    def smcs(self, block: int, active: int, sender: int) -> _Complex: ...
    def receive_row(self, block: int, active: int, row: int) -> _Complex: ...

class Problem:
    def __init__(
        self,
        block_start: _Index,
        group_start: _Index,
        streams: _Streams,
        users: int,
        noise_w: float,
        budget_w: Sequence[float],
        amplifier_factors: Sequence[float],
        fixed_w: float,
        asleep: int = 0,
    ) -> None: ...
    def count_streams(self, selection: _Index) -> int: ...
    def best_worths(self, cost_per_w: _Real, weights: _Real | tuple[()]) -> _Real: ...

class Goal:
    def __init__(self, problem: Problem, weights: _Real, floors: _Real, shares: _Real) -> None: ...

def derive_key(*indices: int) -> int: ...
def derive_keys(indices: NDArray[np.uint64], *shared: int) -> NDArray[np.uint64]: ...
def draw_ring(keys: NDArray[np.uint64], count: int, inner_m: float, outer_m: float) -> _Complex: ...
def draw_fading(
    keys: NDArray[np.uint64], amplitude: _Real, blocks: int, receive: int, send: int
) -> _Complex: ...
def check_group(
    rules: Rules, block: int, active: int, rows: NDArray[np.intc]
) -> tuple[str | None, _Streams | None]: ...
def merge_groups(
    rules: Rules,
    blocks: _Index,
    group_start: _Index,
    active: NDArray[np.intc],
    streams: _Streams,
    pruned: int,
) -> Table: ...
def exhaustive_groups(rules: Rules, most_groups: float) -> Table: ...
def greedy_groups(rules: Rules) -> Table: ...
def random_groups(rules: Rules, key: int) -> Table: ...
def priced_groups(
    rules: Rules,
    cost_per_w: _Real,
    noise_w: float,
    weights: _Real,
    floors: _Real,
    gather: bool,
    most_work: int,
) -> tuple[Table, _Real, bool]: ...
def maximize(
    problem: Problem, ratio: bool, power_price: float, tolerance: float, most_nodes: int
) -> tuple[_Index, _Real, _Real, float, float, _Real, float, _Real]: ...
def water_fill(
    problem: Problem, selection: _Index, ratio: bool, power_price: float
) -> tuple[_Real, _Real, float]: ...
def score(
    problem: Problem, selection: _Index, power: _Real
) -> tuple[float, float, float, _Real, _Real]: ...
def equal_power(problem: Problem) -> tuple[_Index, _Real]: ...
def subgradient(problem: Problem, ratio: bool, steps: int) -> tuple[_Index, _Real, _Real]: ...

BLAS_ANTENNAS: int
SOURCE_DIGEST: str
IDLE_AMPLITUDE: float

class Team:
    def __init__(self, threads: int) -> None: ...
    def __enter__(self) -> None: ...
    def __exit__(self, *details: object) -> None: ...

class Tally:
    def __init__(
        self,
        *,
        weights: Sequence[float],
        demands: Sequence[float],
        watts: Sequence[float],
        durations: Sequence[float],
        fixed_w: float,
        gap: float,
        most_snr: float,
        per_watt: bool,
        least_power: bool,
        pooled: bool,
    ) -> None: ...

class LocalOptimum:
    streams: NDArray[np.intc]
    x: _Complex
    combiners: _Complex
    rates: _Real
    met: float
    rate: float
    power: float
    budget_prices: _Real
    flow_prices: _Real
    multipliers: _Real
    history: _Real
    converged: bool

def load_blas(antennas: int) -> int: ...
def successive_beams(
    channels: _Complex, weights: _Real, passed: int, most_snr: float = ..., samples: int = ...
) -> tuple[NDArray[np.intc], _Complex]: ...
def block_diagonal_beams(
    channels: _Complex, weights: _Real, most_snr: float = ..., samples: int = ...
) -> tuple[NDArray[np.intc], _Complex]: ...
def regularised(
    channels: _Complex, gain: float, amplitudes: _Real, load: float
) -> tuple[_Complex, NDArray[np.bool_]]: ...

class WmmseProblem:
    gain: float
    amplitude: float
    gap: float
    tolerance: float
    most_steps: int
    def __init__(
        self,
        channels: _Complex,
        weights: _Real,
        starts: _Complex,
        precoders: _Complex,
        errors: _Real | None = None,
    ) -> None: ...

def wmmse(
    problem: WmmseProblem, in_lanes: bool, unit: float = 1
) -> tuple[_Real, NDArray[np.int64], NDArray[np.int64], NDArray[np.bool_]]: ...

class DirectRates:
    noise_w: float
    gap: float
    most_nats: float
    budget_w: float
    slack: float
    excess: float
    stream_nats: _Real
    user_nats: _Real
    total_nats: _Real
    spent_w: _Real
    sending: NDArray[np.bool_]
    def __init__(self, channels: _Complex, precoders: _Complex, combiners: _Complex) -> None: ...
    def run(self) -> None: ...

def sum_capacity(
    channels: _Complex, weights: _Real, tolerance: float, most_steps: int
) -> tuple[float, float, _Real]: ...
def receive(
    links: Sequence[_Complex],
    streams: NDArray[np.intc],
    x: _Complex,
    combiners: _Complex,
    pooled: bool = ...,
) -> tuple[_Real, _Real]: ...
def climb(
    links: Sequence[_Complex],
    leakage: _Real | None,
    start_streams: NDArray[np.intc],
    start_x: _Complex,
    kinds: Sequence[int],
    tally: Tally,
    tolerance: float,
    most_steps: int,
) -> LocalOptimum: ...
def grown_groups(
    rules: Rules, cost_per_w: _Real, noise_w: float, weights: _Real, floors: _Real
) -> Table: ...
def serve(
    goal: Goal,
    ratio: bool,
    mu: float,
    tolerance: float,
    accuracy: float,
    most_work: int,
    enough: float,
    point: _Real,
    start: _Index,
    alone: bool,
) -> tuple[_Index, _Real, float, float, float, _Real, float, _Real, _Real]: ...
def vector_paths() -> tuple[str, tuple[str, ...]]: ...
def use_vector_path(name: str) -> None: ...
