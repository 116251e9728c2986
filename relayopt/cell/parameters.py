"""The parameters of a cell."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)

from relayopt.cell import field_types as types
from relayopt.cell.field_types import (
    NO_PATH_LOSS,
    SILENT_DBM,
    Antennas,
    Budget,
    Count,
    Factor,
    Number,
    SleepPower,
    Watts,
)
from relayopt.cell.power_model import (
    BUILT_IN_MODELS,
    LEAST_BS_FIXED_W,
    Site,
    SitePower,
    built_in_power,
    site_power,
)
from relayopt.registry.lookup import bind
from relayopt.support import units
from relayopt.support.errors import RelayoptError, unknown
from relayopt.support.spec import normalise_spec

SIZE_FIELDS = ("blocks", "users", "relays", "bs_antennas", "relay_antennas", "user_antennas")
DRAWING_ONLY_FIELDS = (
    *("radius_km", "relay_distance_ratio", "min_distance_m"),
    *("path_loss", "fading", "placement", "association"),
)
"""They have no effect on channels that are given."""
RELAY_ONLY_FIELDS = (
    *("relay_antennas", "relay_distance_ratio", "relay_power_dbm"),
    *("relay_fixed_power_w", "relay_amplifier_factor", "relay_sleep_power_w"),
)
"""They have no effect on a cell without relays."""
THERMAL_NOISE_DBM_PER_HZ = -174.0
EQUAL_PHASES = 0.5
_ROUNDING = 1e-12
"""A sleep power that was typed as equal to the power awake may pass it by this share."""


class Parameters(BaseModel):
    """The fields of a `Scenario`, each with the one description that help and the manual show."""

    __slots__ = ("_found_power_model", "_remembered")

    model_config = ConfigDict(
        frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True
    )

    blocks: Annotated[Count, Field(ge=1, le=10**7)] = 6
    """Subcarrier blocks, N."""
    users: Annotated[Count, Field(ge=1, le=10**6)] = 10
    """Users, K."""
    relays: Annotated[Count, Field(ge=0)] = 2
    """Relays, M, by default evenly spaced on a ring. It may be 0."""
    bs_antennas: Antennas = 4
    """Antennas at the BS."""
    relay_antennas: Antennas = 4
    """Antennas at each relay."""
    user_antennas: Antennas = 2
    """Antennas at each user."""
    radius_km: Annotated[float, types.in_units(units.KM), Field(gt=0, le=1e5)] = 1.75
    """The cell's radius."""
    relay_distance_ratio: Annotated[Number, Field(gt=0, le=1)] = 0.5
    """The relays' distance from the BS, over the radius."""
    min_distance_m: Annotated[float, types.in_units(units.METRES), Field(gt=0)] = 35.0
    """The least distance from the BS to a user."""
    path_loss: Annotated[str, BeforeValidator(types.path_loss_spec)] = "3gpp-36.814"
    """A path-loss model, with any options. With `snr_db` the default is 'none'."""
    fading: Annotated[str, BeforeValidator(normalise_spec)] = "rayleigh"
    """A fading model, with any options."""
    placement: Annotated[str, BeforeValidator(normalise_spec)] = "uniform"
    """Where users and relays stand, with any options."""
    neighbour_cells: Annotated[Literal[0, 6, 18], BeforeValidator(units.count)] = 0
    """Cells around this one whose BSs interfere: 0, 6 or 18."""
    neighbour_power_dbm: (
        Annotated[float, BeforeValidator(types.power_level), Field(ge=SILENT_DBM, le=120)] | None
    ) = None
    """What each neighbour sends in each phase, over all blocks; by default the BS's budget."""
    association: Annotated[Literal["any", "strongest"], BeforeValidator(types.word)] = "any"
    """Who belongs to the cell: 'any' user who is placed in it, or as in a 3GPP drop only users who
    hear their own BS as the 'strongest', before fading."""
    alpha: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """The most overlap of two rows in a group, from 0 to 1."""
    orthogonality: Annotated[Literal["real", "modulus"], BeforeValidator(types.word)] = "real"
    """The part of an inner product that is the overlap: 'real' (the paper) or 'modulus'."""
    bs_power_dbm: Budget = 40.0
    """The BS's budget in each phase, over all blocks."""
    relay_power_dbm: Budget = 40.0
    """Each relay's budget, over all blocks."""
    block_bandwidth_hz: Annotated[float, types.in_units(units.HZ), Field(ge=1e-3, le=1e12)] = 180e3
    """The bandwidth of one block."""
    noise_dbm_per_hz: (
        Annotated[float, types.in_units(units.DBM_PER_HZ), Field(ge=-300, le=100)] | None
    ) = THERMAL_NOISE_DBM_PER_HZ
    """The noise density. Add any noise figure to it. It is None when `snr_db` sets the noise."""
    snr_db: Annotated[float, types.in_units(units.DB), Field(ge=-200, le=250)] | None = None
    """Sets the noise in place of its density: the BS's budget for one block, over this ratio."""
    snr_gap_db: Annotated[float, types.in_units(units.DB), Field(ge=0, le=100)] = 0.0
    """What coding loses against capacity. Every SINR is divided by it."""
    max_stream_se: (
        Annotated[float, types.in_units(units.STREAM_RATE), Field(ge=1e-6, le=300)] | None
    ) = None
    """The most bits that one stream carries in a channel use, such as 7.4063 for 256-QAM."""
    forwarding: Annotated[Literal["paired", "pooled"], BeforeValidator(types.word)] = "paired"
    """'paired': a relay forwards each stream on the block where it arrived, as in the paper.
    'pooled': it balances its total flow over all blocks."""
    phase_split: Annotated[float | Literal["best"], BeforeValidator(types.phase_share)] = (
        EQUAL_PHASES
    )
    """The share of time in phase 1, or 'best'. Other values than 0.5 need pooled forwarding."""
    bs_fixed_power_w: Annotated[Watts, Field(ge=LEAST_BS_FIXED_W)] | None = None
    """What the BS dissipates when silent; in the paper 32.306 W an antenna."""
    relay_fixed_power_w: Watts | None = None
    """The same for each relay; in the paper 21.874 W an antenna."""
    bs_amplifier_factor: Factor | None = None
    """Watts dissipated for each watt that the BS sends; in the paper 3.24 an antenna."""
    relay_amplifier_factor: Factor | None = None
    """The same for a relay; in the paper 4.04 an antenna."""
    power_model: Annotated[str, BeforeValidator(normalise_spec)] = "paper"
    """A power model, with any options. It gives the defaults of the four fields above."""
    relay_sleep_power_w: SleepPower | None = None
    """What a relay that carries no stream dissipates in place of its fixed power, or 'model' for
    the power model's value; by default relays never sleep."""
    bs_antenna_sleep_power_w: SleepPower | None = None
    """What a muted BS antenna dissipates in place of its share of the fixed power, or 'model' for
    the power model's value; by default antennas are never muted."""
    min_rates: Annotated[float | tuple[float, ...], BeforeValidator(types.demand_list)] | None = (
        None
    )
    """The rate that each user must get, in bit/s/Hz over all blocks: one number, or one for each
    user."""
    user_weights: Annotated[tuple[float, ...], BeforeValidator(types.weight_list)] | None = None
    """A weight for each user's rate in the objective; equal by default."""
    csi_error: Annotated[float, types.in_units(units.SHARE), Field(ge=0, lt=1)] = 0.0
    """The share of each link's power that the scheduler's estimate misses."""
    max_relays: Annotated[Count, Field(ge=0, le=24)] = 8
    """A limit on relays, since each doubles the work of grouping."""
    max_groups: Annotated[Count, Field(ge=1, le=10**15)] = 20_000_000
    """A limit on ESGA's groups before pruning, over all blocks."""
    max_memory_mb: Annotated[Count, Field(ge=1, le=10**9)] = 768
    """A limit on each of the channels, the combiners and the groups of one sample, and on the
    channels of a batch."""

    def __init__(self, /, **fields: Any) -> None:
        for name in fields:
            if name not in Parameters.model_fields:
                raise unknown("scenario key", name, Parameters.model_fields)
        try:
            super().__init__(**{name: _or_none(name, value) for name, value in fields.items()})
        except ValidationError as error:
            raise RelayoptError(describe(error, fields)) from None
        self._settle_noise()
        self._check_together()

    def _settle_noise(self) -> None:
        """Give the noise density and the path loss the defaults that go with `snr_db`.

        They stay unset, so that a copy with another `snr_db` finds its own defaults.
        """
        values, given = vars(self), self.model_fields_set
        if self.snr_db is None:
            if self.noise_dbm_per_hz is None:
                values["noise_dbm_per_hz"] = THERMAL_NOISE_DBM_PER_HZ
                given.discard("noise_dbm_per_hz")
            return
        if "noise_dbm_per_hz" in given and self.noise_dbm_per_hz is not None:
            raise RelayoptError(
                f"snr_db = {self.snr_db:g} and noise_dbm_per_hz = {self.noise_dbm_per_hz:g} both "
                "set the noise; leave one out, or set it to None"
            )
        values["noise_dbm_per_hz"] = None
        if "path_loss" not in given:
            values["path_loss"] = NO_PATH_LOSS

    @model_serializer(mode="wrap")
    def _dumped(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        """With `snr_db`, `exclude_defaults` leaves out the defaults that then hold."""
        fields = dump(self)
        if info.exclude_defaults and self.snr_db is not None:
            fields.pop("noise_dbm_per_hz", None)
            if self.path_loss == NO_PATH_LOSS:
                fields.pop("path_loss", None)
            elif "path_loss" in (info.include or ["path_loss"]):
                fields["path_loss"] = self.path_loss
        return fields

    def _check_together(self) -> None:
        if self.forwarding == "paired" and self.phase_split != EQUAL_PHASES:
            raise RelayoptError(
                f"phase_split = {self.phase_split!r} needs forwarding = 'pooled': paired "
                "forwarding has two equal phases"
            )
        if self.relays > self.max_relays:
            raise RelayoptError(
                f"relays = {self.relays} is past the limit max_relays = {self.max_relays}: "
                "each relay doubles the work. Use fewer relays, or raise max_relays"
            )
        if self.min_distance_m >= 1000 * self.radius_km:
            raise RelayoptError(
                f"radius_km = {self.radius_km:g} leaves no room for users, who are at least "
                f"min_distance_m = {self.min_distance_m:g} m from the BS"
            )
        for name in ("user_weights", "min_rates"):
            values = getattr(self, name)
            if isinstance(values, tuple) and len(values) != self.users:
                raise RelayoptError(f"{name} has {len(values)} entries, but users = {self.users}")
        # Another model may be in a study's plugin file, which is loaded later.
        sleeps = self.relay_sleep_power_w is not None or self.bs_antenna_sleep_power_w is not None
        if sleeps and self.power_model in BUILT_IN_MODELS:
            check_power_model(self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenError(f"a Scenario is frozen; use scenario.replace({name}=...)")

    def __copy__(self) -> Self:
        copy = super().__copy__()
        pass_on_power_model(self, copy)
        return copy

    def __repr__(self) -> str:
        changed = self.model_dump(exclude_defaults=True)
        return f"Scenario({', '.join(f'{key}={value!r}' for key, value in changed.items())})"

    @property
    def noise_w(self) -> float:
        """The noise power in one block."""
        if self.snr_db is not None:
            return units.dbm_to_w(self.bs_power_dbm - self.snr_db) / self.blocks
        assert self.noise_dbm_per_hz is not None
        return units.dbm_to_w(self.noise_dbm_per_hz) * self.block_bandwidth_hz

    @property
    def budgets_w(self) -> tuple[float, ...]:
        """The budgets of the BS in phase 1, the BS in phase 2, then each relay."""
        bs, relay = units.dbm_to_w(self.bs_power_dbm), units.dbm_to_w(self.relay_power_dbm)
        return (bs, bs) + (relay,) * self.relays

    @property
    def amplifier_factors(self) -> tuple[float, ...]:
        """Watts dissipated for each watt sent, in the order of `budgets_w`."""
        bs = bs_power(self).amplifier_factor
        if not self.relays:
            return (bs, bs)
        return (bs, bs) + (relay_power(self).amplifier_factor,) * self.relays

    @property
    def fixed_power_w(self) -> float:
        """What the BS and all relays dissipate when silent but awake."""
        return silent_power_w(self)


P = TypeVar("P", bound=Parameters)
T = TypeVar("T")


def remembered(function: Callable[[P], T]) -> Callable[[P], T]:
    """For a function of a scenario alone, which a sweep would call again in each run. A copy starts
    afresh, and a plugin's power model is always asked, since its name may come to mean another."""

    @wraps(function)
    def recall(s: P) -> T:
        kept: dict[Callable[[P], T], T] | None = getattr(s, "_remembered", None)
        if kept is None:
            kept = {}
            object.__setattr__(s, "_remembered", kept)
        if function not in kept or s.power_model not in BUILT_IN_MODELS:
            kept[function] = function(s)
        return kept[function]

    return recall


def _modelled(s: Parameters, site: Site) -> SitePower:
    """A result's power may be looked at after the plugin file that has its model is out of use.

    So a scenario keeps the model that it last found, for when the name is no longer known.
    """
    if s.power_model in BUILT_IN_MODELS:
        return built_in_power(s.power_model, site)
    try:
        model = bind("power model", s.power_model)
    except RelayoptError:
        spec, kept = getattr(s, "_found_power_model", (None, None))
        if spec != s.power_model or kept is None:
            raise
        model = kept
    object.__setattr__(s, "_found_power_model", (s.power_model, model))
    return site_power(model, site)


def pass_on_power_model(s: Parameters, copy: Parameters) -> None:
    if s.power_model not in BUILT_IN_MODELS and (found := getattr(s, "_found_power_model", None)):
        object.__setattr__(copy, "_found_power_model", found)


@remembered
def bs_power(s: Parameters) -> SitePower:
    """The power model's values under the scenario's own. `sleep_w` is that of one antenna."""
    bandwidth_hz = s.blocks * s.block_bandwidth_hz
    site = Site("bs", s.bs_antennas, units.dbm_to_w(s.bs_power_dbm), bandwidth_hz)
    model = _modelled(s, site)
    fixed_w = s.bs_fixed_power_w or model.fixed_w
    sleep_w = _sleep_w(s, "bs_antenna_sleep_power_w", model, fixed_w, parts=s.bs_antennas)
    return SitePower(fixed_w, s.bs_amplifier_factor or model.amplifier_factor, sleep_w)


@remembered
def relay_power(s: Parameters) -> SitePower:
    """The power model's values for one relay, under the scenario's own."""
    bandwidth_hz = s.blocks * s.block_bandwidth_hz
    site = Site("relay", s.relay_antennas, units.dbm_to_w(s.relay_power_dbm), bandwidth_hz)
    model = _modelled(s, site)
    fixed_w = model.fixed_w if s.relay_fixed_power_w is None else s.relay_fixed_power_w
    sleep_w = _sleep_w(s, "relay_sleep_power_w", model, fixed_w, parts=1)
    return SitePower(fixed_w, s.relay_amplifier_factor or model.amplifier_factor, sleep_w)


def _sleep_w(
    s: Parameters, name: str, model: SitePower, fixed_w: float, parts: int
) -> float | None:
    """The sleep power in the field `name`, for one of the `parts` of a site that sleep alone."""
    sleep_w = getattr(s, name)
    if sleep_w == "model":
        if model.sleep_w is None:
            raise RelayoptError(
                f"{name} = 'model', but the power model {s.power_model!r} has no sleep power; "
                "give it in watts"
            )
        sleep_w = model.sleep_w / parts
    if sleep_w is not None and sleep_w > fixed_w / parts * (1 + _ROUNDING):
        sleeper = "a relay" if name.startswith("relay") else "a BS antenna"
        raise RelayoptError(
            f"{name} = {sleep_w:g} is above the {fixed_w / parts:g} W of {sleeper} that is awake"
        )
    return sleep_w


def check_power_model(s: Parameters) -> None:
    """Raise now what the first use of the power model would raise."""
    silent_power_w(s)


def fixed_powers_w(s: Parameters) -> tuple[float, float]:
    """Of the BS, and of one relay that is awake."""
    return bs_power(s).fixed_w, relay_power(s).fixed_w if s.relays else 0.0


def bs_fixed_power_w(s: Parameters, awake_antennas: int | None = None) -> float:
    """What the silent BS draws with that many antennas awake; by default all."""
    bs = bs_power(s)
    if awake_antennas is None or awake_antennas == s.bs_antennas or bs.sleep_w is None:
        return bs.fixed_w
    muted = s.bs_antennas - awake_antennas
    awake_w = bs.fixed_w * awake_antennas / s.bs_antennas
    return max(awake_w + muted * bs.sleep_w, LEAST_BS_FIXED_W)


def silent_power_w(
    s: Parameters, sleeping_relays: int = 0, awake_antennas: int | None = None
) -> float:
    """The cell's fixed power, with that many relays asleep and BS antennas awake."""
    total_w = bs_fixed_power_w(s, awake_antennas)
    if s.relays:
        relay = relay_power(s)
        total_w += (s.relays - sleeping_relays) * relay.fixed_w
        total_w += sleeping_relays * (relay.fixed_w if relay.sleep_w is None else relay.sleep_w)
    return total_w


def with_awake_antennas(s: P, awake: int) -> P:
    """The smaller cell of the first `awake` BS antennas, which draws what `s` then draws.

    Its fixed power includes the muted antennas, and it mutes no more by itself.
    """
    return s.model_copy(
        update={
            "bs_antennas": awake,
            "bs_fixed_power_w": bs_fixed_power_w(s, awake),
            "bs_amplifier_factor": bs_power(s).amplifier_factor,
            "bs_antenna_sleep_power_w": None,
        }
    )


class FrozenError(RelayoptError, AttributeError):
    """An assignment to a frozen object."""


def _or_none(name: str, value: Any) -> Any:
    """TOML and the command line have no None, so an optional field takes the word."""
    if not isinstance(value, str) or types.word(value) not in ("none", "null"):
        return value
    optional = name == "noise_dbm_per_hz" or Parameters.model_fields[name].default is None
    return None if optional else value


def validated_field(name: str, value: Any) -> Any:
    """One field's clean value, without the checks that span fields."""
    if name not in Parameters.model_fields:
        raise unknown("scenario key", name, Parameters.model_fields)
    holder = Parameters.model_construct()
    try:
        Parameters.__pydantic_validator__.validate_assignment(holder, name, _or_none(name, value))
    except ValidationError as error:
        raise RelayoptError(describe(error, {name: value})) from None
    return getattr(holder, name)


def describe(error: ValidationError, given: Mapping[str, Any]) -> str:
    """One line for each bad field: its name, its value and the cause."""
    lines = []
    for problem in error.errors():
        name = str(problem["loc"][0])
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if name.endswith("_dbm") and problem["type"] == "less_than_equal":
            cause += ' dBm; for a linear power give the unit, as in "10 W"'
        lines.append(f"{name} = {given.get(name)!r}: {cause}")
    return "\n".join(lines)


def require_memory(scenario: Parameters, size_bytes: float, what: str) -> None:
    if size_bytes > scenario.max_memory_mb * 2**20:
        raise RelayoptError(
            f"{what} would take {size_bytes / 2**20:,.0f} MB, past the limit max_memory_mb = "
            f"{scenario.max_memory_mb}. Use fewer relays, blocks, users or antennas, "
            "or raise max_memory_mb"
        )


def require_batch_memory(limit_mb: int, samples: int, sample_bytes: int) -> None:
    if samples > 1 and samples * sample_bytes > limit_mb * 2**20:
        raise RelayoptError(
            f"a batch of {samples:,} samples would take {samples * sample_bytes / 2**20:,.0f} MB, "
            f"past the limit max_memory_mb = {limit_mb}. Work through smaller batches of at most "
            f"{max(limit_mb * 2**20 // sample_bytes, 1):,} samples, run a sweep, which does so by "
            "itself, or raise max_memory_mb"
        )


def unwarned(kind: type[P], fields: Mapping[str, Any]) -> P:
    """For values that were checked for a linear look when they still had their units."""
    made = kind.__new__(kind)
    Parameters.__init__(made, **fields)
    return made
