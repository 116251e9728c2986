"""One variable under one axis order, and which order fits a file."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from relayopt.cell.channels import AXES, Complex, common_sizes
from relayopt.io.arrays import Array, CellArray, Node, Struct, combined
from relayopt.io.layouts import (
    KNOWN,
    LINK_AXES,
    OWN,
    PRESETS,
    WITH_SAMPLES,
    Order,
    indices,
    names_in_file,
    order_of,
)
from relayopt.support.errors import RelayoptError, unknown, warn

Kept = dict[str, Sequence[int]]


def _padded(name: str, shape: tuple[int, ...], order: Order, matlab: bool) -> tuple[int, ...]:
    """MATLAB does not store trailing axes of length 1, and stores at least two axes."""
    if matlab and set(shape[len(order) :]) <= {1}:
        shape = (*shape, *[1] * len(order))[: len(order)]
    if len(shape) != len(order):
        raise RelayoptError(
            f"{name} has the shape {shape}, but needs the axes ({', '.join(order)})"
        )
    return shape


def _holds_cells(cells: CellArray) -> bool:
    for number in {0, math.prod(cells.shape) - 1}:
        try:
            if isinstance(cells.item(number), CellArray):
                return True
        except ValueError:  # it may be a cell that is not picked
            continue
    return False


class View:
    """Raises a RelayoptError if the order does not fit.

    Only what is picked is looked at, and of the samples only `probe` until others are read.
    """

    def __init__(
        self, link: str, value: Node, order: Order, picks: dict[str, Any], probe: int
    ) -> None:
        self.link, self.value, self.picks, self.order = link, value, picks, order
        self.outer = tuple(axis[1:-1] for axis in order if axis.startswith("{"))
        if isinstance(value, CellArray) and not self.outer:
            self.outer = tuple(axis for axis in order if axis in LINK_AXES)
        self.inner = tuple(a for a in order if a.strip("{}") not in self.outer)
        self.counts: dict[str, int] = {}
        """How many entries of each axis are picked."""
        for _ in self._leaves(value, self.outer, range(probe, probe + 1)):
            pass
        for axis, count in self.counts.items():
            if axis not in ("sample", "part", *AXES[link]) and count > 1:
                raise RelayoptError(
                    f"the axis {axis!r} of {link} has {count} entries. It is none of "
                    f"sample, {', '.join(AXES[link])}, so choose one, as in pick.{axis} = 0"
                )
        self.shape = tuple(self.counts.get(axis, 1) for axis in AXES[link])
        self.samples = self.counts.get("sample", 1)

    @property
    def meaning(self) -> tuple[tuple[str, int], ...]:
        """Equal for orders that differ only in axes of length 1."""
        return tuple((axis, n) for axis, n in self.counts.items() if n > 1 or axis in self.picks)

    def _kept(self, axes: Order, lengths: Sequence[int], span: range) -> Kept:
        kept = {}
        for axis, length in zip(axes, lengths, strict=True):
            chosen = (
                indices(axis, self.picks[axis], length) if axis in self.picks else range(length)
            )
            if axis == "part" and length != 2:
                raise RelayoptError(f"{self.link} is no (real, imaginary) pair along 'part'")
            if self.counts.setdefault(axis, len(chosen)) != len(chosen):
                raise RelayoptError(
                    f"the cells of {self.link} differ in shape: {axis} has {self.counts[axis]} "
                    f"entries in one and {len(chosen)} in another. Pick cells that are alike"
                )
            kept[axis] = (
                chosen[span.start : span.stop] or chosen[:1] if axis == "sample" else chosen
            )
        return kept

    def _leaves(self, node: Node, outer: Order, span: range) -> Iterator[tuple[Array, Kept]]:
        """The picked arrays, with the last of the `outer` axes changing fastest."""
        if isinstance(node, Struct):
            raise RelayoptError(
                f"{self.link} leads to a struct or group with the fields {', '.join(node.fields)}; "
                "name one in the option variables, as in 'ue(:).H'"
            )
        if isinstance(node, Array):
            if 0 in node.shape:
                raise RelayoptError(
                    f"a cell of {self.link} is empty; fill it with 0, or pick others"
                )
            if outer:
                raise RelayoptError(f"{self.link} has no cells for the axes ({', '.join(outer)})")
            if "part" in self.counts.keys() | self.inner and node.is_complex:
                raise RelayoptError(f"{self.link} is no (real, imaginary) pair along 'part'")
            yield (
                node,
                self._kept(
                    self.inner, _padded(self.link, node.shape, self.inner, node.matlab), span
                ),
            )
            return
        count, axes = math.prod(node.shape), outer
        vector = count in node.shape
        if len(outer) > 1 and _holds_cells(node):
            axes = outer[: 1 if vector else len(node.shape)]
        elif count == 1 and _holds_cells(node):
            axes = ()
        shape = (count,) if vector and len(axes) == 1 else node.shape
        try:
            shape = _padded(f"the cell array {self.link}", shape, axes, True)
        except RelayoptError as error:
            hint = "Mark those that index cells with braces, as in axes='user tx {sample}'"
            raise RelayoptError(f"{error}. {hint}") from None
        strides = [math.prod(shape[:axis]) for axis in range(len(shape))]
        for place in itertools.product(*self._kept(axes, shape, span).values()):
            item = node.item(sum(i * stride for i, stride in zip(place, strides, strict=True)))
            yield from self._leaves(item, outer[len(axes) :], span)

    def read(self, span: range) -> Complex:
        """Samples, with the axes (sample, *AXES[link]). One sample stands for all."""
        span = span if self.samples > 1 else range(1)
        items = [_picked(*leaf) for leaf in self._leaves(self.value, self.outer, span)]
        names = [*self.outer, *self.inner]
        array = np.stack(items) if len(items) > 1 else items[0]
        array = array.reshape([len(span) if a == "sample" else self.counts[a] for a in names])
        if "part" in names:
            array = combined(*np.moveaxis(array, names.index("part"), 0))
            names.remove("part")
        wanted = [names.index(axis) for axis in ("sample", *AXES[self.link]) if axis in names]
        return np.moveaxis(array, wanted, range(len(wanted))).reshape(len(span), *self.shape)


def _picked(array: Array, kept: Kept) -> NDArray[Any]:
    wanted = [*kept.values(), *[range(1)] * len(array.shape)][: len(array.shape)]
    rising = [k if isinstance(k, range) and k.step > 0 else sorted(set(k)) for k in wanted]
    values = array.read(rising)
    for axis, (asked, read) in enumerate(zip(wanted, rising, strict=True)):
        if asked != read:
            values = values.take(np.searchsorted(read, asked), axis)
    missing = [len(k) for k in kept.values()][len(array.shape) :]
    return np.broadcast_to(
        values.reshape(*values.shape, *[1] * len(missing)), (*values.shape, *missing)
    )


@dataclass(frozen=True)
class Fitter:
    """Finds the order of axes under which a file's arrays form one cell."""

    values: dict[str, Node]
    picks: dict[str, dict[str, Any]]
    probe: int

    def views(self, axes: Any) -> dict[str, View]:
        views = {
            link: View(link, value, order_of(axes, link), self.picks[link], self.probe)
            for link, value in self.values.items()
        }
        known = {axis for view in views.values() for axis in view.counts}
        for axis in set(itertools.chain(*self.picks.values())) - known:
            raise unknown("axis to pick from", axis, known)
        common_sizes({link: view.shape for link, view in views.items()})
        counts = {link: view.samples for link, view in views.items() if "sample" in view.counts}
        if len(set(counts.values())) > 1:
            raise RelayoptError(f"the arrays disagree on the number of samples: {counts}")
        return views

    def only_fit(self, candidates: list[Any]) -> dict[str, View]:
        fits, errors = {}, []
        for axes in candidates:
            try:
                views = self.views(axes)
            except RelayoptError as error:
                errors.append(error)
            else:
                fits[tuple(view.meaning for view in views.values())] = axes, views
        if not fits:
            raise next((e for e in errors if "needs the axes" not in str(e)), errors[0])
        if len(fits) > 1:
            orders = " and ".join(repr(axes) for axes, _ in fits.values())
            raise RelayoptError(f"the axis orders {orders} all fit; say which with the option axes")
        return fits.popitem()[1][1]

    def own_layout(self, samples_first: bool) -> dict[str, View]:
        """relayopt's order, or that with an axis of samples at one end."""
        try:
            return self.views(OWN)
        except RelayoptError as error:
            first = self.values["bs_ue"]
            if not isinstance(first, Array) or len(first.shape) != len(AXES["bs_ue"]) + 1:
                raise RelayoptError(
                    f"{error}. For another order give the option axes, or a preset: "
                    f"{', '.join(PRESETS)}"
                ) from None
        return self.only_fit(WITH_SAMPLES[:1] if samples_first else WITH_SAMPLES)

    def named_orders(self) -> dict[str, Order]:
        """The orders that the file states, if it has a name that relayopt knows."""
        arrays = {k: v for k, v in self.values.items() if isinstance(v, Array)}
        orders = {link: names_in_file(array.axes, link) for link, array in arrays.items()}
        return {link: order for link, order in orders.items() if set(order) & set(KNOWN)}

    def contradiction(self, views: dict[str, View]) -> str | None:
        for link, named in self.named_orders().items():
            pairs = zip(named, views[link].inner, strict=False)
            if any(own in KNOWN and own != used for own, used in pairs):
                return (
                    f"the file names the axes of {link} ({', '.join(named)}), "
                    f"but they are read as ({', '.join(views[link].inner)})"
                )
        return None

    def fit(self, axes: Any, preset: str | None, in_memory: bool) -> tuple[dict[str, View], bool]:
        """The views, and whether their order is a guess."""
        if axes is not None or preset:
            views = self.only_fit([axes] if axes is not None else PRESETS[str(preset)])
            if problem := self.contradiction(views):
                warn(problem, stacklevel=5)
            return views, False
        named = self.named_orders()
        if not named:
            return self.own_layout(in_memory), True
        try:
            return self.views(named), False
        except RelayoptError as error:
            try:
                views = self.own_layout(in_memory)
            except RelayoptError:
                views = {}
            if views and not self.contradiction(views):
                return views, True
            raise RelayoptError(
                f"{error}; or rename the file's axes with the option axes"
            ) from None
