"""OCGA as the paper prints it, and other ways to count its groups."""

from collections.abc import Iterator

from paper_claims import change
from timing import start, table

import relayopt
from relayopt.plugin import Block, Candidate, SMCs
from relayopt.study.experiments import EXPERIMENTS


def grown(block: Block, candidates: list[Candidate]) -> list[Candidate]:
    """Algorithm 3 to the letter: it returns after its first seed."""
    group = candidates[:1]
    while fitting := [c for c in candidates if block.admissible([*group, c])]:
        hops = (block.gains([*group, c])[-1] for c in fitting)
        scores = [gains[gains > 0].min() for gains in hops]
        group.append(fitting[scores.index(max(scores))])
    return group


def printed(
    smcs: SMCs, each_set: bool = True, strongest: bool = False
) -> Iterator[list[Candidate]]:
    for block in smcs:
        for active in block.active_sets if each_set else block.active_sets[-1:]:
            yield grown(block, sorted(block.candidates(active), key=lambda c: -c.gain * strongest))


METHODS = {
    "ESGA": "esga",
    "every seed, as documented": "ocga",
    "the first seed, for each active set": "printed",
    "the strongest seed, for each active set": "printed(strongest=True)",
    "the first seed, with all transmitters active": "printed(each_set=False)",
}


def main() -> None:
    relayopt.register(groupings={"printed": printed})
    methods = [{"label": k, "grouping": v, "power": "sem"} for k, v in METHODS.items()]
    study = relayopt.load_study(EXPERIMENTS["grouping"])
    study = study.replace(samples=start(200), methods=methods, sweep={"alpha": [0.1, 0.5]})
    results, rows = relayopt.sweep(study), []
    for name in METHODS:
        own, best = results.sel({"method": name}), results.sel({"method": "ESGA"})
        losses = (change(own.se[i], best.se[i]) for i in (0, 1))
        low, high = own.groups.mean("sample").values
        share = high / float(best.groups[1].mean())
        rows.append((name, *losses, low, high, high / 6, high / 7, f"{share:.1%}"))
    counts = ["groups, alpha 0.1", "alpha 0.5", "for a block", "for an active set", "of ESGA's"]
    table(["reading", "SE, alpha 0.1", "alpha 0.5", *counts], rows)


if __name__ == "__main__":
    main()
