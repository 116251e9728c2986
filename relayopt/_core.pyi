from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Real: TypeAlias = NDArray[np.float64]
_Complex: TypeAlias = NDArray[np.complex128]
_Index: TypeAlias = NDArray[np.int64]
_Streams: TypeAlias = NDArray[Any]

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

class TableArrays(NamedTuple):
    resource_start: _Index
    group_start: _Index
    active: NDArray[np.intc]
    streams: _Streams
    found_by: _Index

class Checked(NamedTuple):
    broken_rule: str | None
    streams: _Streams | None

class Priced(NamedTuple):
    table: TableArrays
    ceilings: _Real
    limit: str | None

class Problem:
    def __init__(self, table: Any, model: Any, goal: Any) -> None: ...

class Prices:
    @property
    def budget_prices(self) -> _Real: ...
    @property
    def cost_per_w(self) -> _Real: ...
    @property
    def user_weights(self) -> _Real: ...
    @property
    def flow_prices(self) -> _Real: ...
    @property
    def power_price(self) -> float: ...
    def with_power_price(self, power_price: float) -> Prices: ...
    def objective_bound(self, values: float) -> float: ...
    def values_to_reach(self, objective: float) -> float: ...
    def best_values(self, problem: Problem) -> _Real: ...

class Found(NamedTuple):
    selection: _Index
    power_w: _Real
    value: float
    bound: float
    time_sharing_bound: float
    root_prices: Prices | None
    own_prices: Prices | None
    history: _Real
    stop_reason: str

class Powers(NamedTuple):
    selection: _Index
    power_w: _Real
    history: _Real | None

class Carried(NamedTuple):
    user: NDArray[np.intp]
    kind: NDArray[np.intp]
    snr: _Real

def derive_key(*indices: int) -> int: ...
def derive_keys(indices: NDArray[np.uint64], *shared: int) -> NDArray[np.uint64]: ...
def draw_ring(keys: NDArray[np.uint64], count: int, inner_m: float, outer_m: float) -> _Complex: ...
def draw_fading(
    keys: NDArray[np.uint64], amplitude: _Real, blocks: int, receive: int, send: int
) -> _Complex: ...
def check_group(rules: Any, block: int, active: int, rows: NDArray[np.intc]) -> Checked: ...
def listed_groups(
    rules: Any, blocks: _Index, group_start: _Index, active: NDArray[np.intc], streams: _Streams
) -> TableArrays: ...
def exhaustive_groups(rules: Any, most_groups: float) -> TableArrays: ...
def greedy_groups(rules: Any) -> TableArrays: ...
def random_groups(rules: Any, key: int) -> TableArrays: ...
def grown_groups(rules: Any, prices: Any) -> TableArrays: ...
def priced_groups(
    rules: Any, prices: Any, gather: bool, most_branches: int, most_groups: int
) -> Priced: ...
def extended_table(old: Any, new: Any) -> TableArrays: ...
def search(
    problem: Problem,
    settings: Any,
    goal: Any,
    prices: Prices | None,
    start: _Index | None,
    only_start: bool,
) -> Found: ...
def plain_prices(problem: Problem) -> Prices: ...
def equal_power(problem: Problem) -> Powers: ...
def subgradient(problem: Problem, steps: int) -> Powers: ...
def require_selection(resource_start: _Index, selection: _Index) -> int: ...
def carried_streams(table: Any, selection: _Index, power: _Real, noise_w: float) -> Carried: ...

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
def successive_start(
    channels: _Complex, weights: _Real, passed: int, most_snr: float, width: int
) -> tuple[NDArray[np.intc], _Complex]: ...
def best_set_starts(
    sets: _Complex, weights: _Real, most_snr: float, width: int, count: int
) -> list[tuple[NDArray[np.intc], _Complex]]: ...
def climb(
    links: Sequence[_Complex],
    leakage: _Real | None,
    start: tuple[NDArray[np.intc], _Complex, _Complex],
    kinds: Sequence[int],
    tally: Tally,
    tolerance: float,
    most_steps: int,
) -> LocalOptimum: ...
def vector_paths() -> tuple[str, tuple[str, ...]]: ...
def use_vector_path(name: str) -> None: ...
