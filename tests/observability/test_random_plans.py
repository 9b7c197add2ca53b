from collections import Counter

import numpy as np
import pytest

from feedertwin.estimation.telemetry import Meter
from feedertwin.observability.analysis import observe
from observability.textbook import Case, rank

CASES, PARTS = 520, 8


def groups(labels, members):
    found = {}
    for label, member in zip(labels, members, strict=True):
        if label:
            found.setdefault(label, set()).add(member)
    return {frozenset(group) for group in found.values()}


@pytest.mark.parametrize("part", range(PARTS))
def test_analysis_agrees_with_ranks_found_by_deleting_meters(part):
    seen = Counter()
    for seed in range(part, CASES, PARTS):
        case = Case(seed)
        found, h = observe(case.feeder, case.meters, pseudo=False), case.jacobian(case.meters)
        table, added, nodes = found.redundancy, found.restoration, found.islands

        critical, sets = case.roles(h)
        assert set(np.flatnonzero(table.role == "critical")) == critical, seed
        assert groups(table.set, range(len(h))) == sets, seed
        assert ((table.role == "critical_set") == (table.set != "")).all(), seed

        missing = case.missing(case.meters)
        assert (found.observable, len(added)) == (missing == 0, missing), seed
        offers = [Meter("new", *offer) for offer in zip(added.kind, added.element, added.phase, strict=True)]
        assert case.missing(case.meters + offers) == 0, seed

        islands, idle = case.islands(h)
        assert groups(nodes.island, nodes.bus + "." + nodes.phase) == islands, seed
        # A load's known power also makes a meter relevant, and the textbook has only voltages.
        assert not (table.irrelevant & ~idle).any(), seed
        on_voltages = np.array([meter.kind.startswith("v") for meter in case.meters], dtype=bool)
        seen.update(
            observable=found.observable,
            unobservable=not found.observable,
            islands=len(islands) > 1,
            irrelevant=(table.irrelevant & ~on_voltages).any(),
            large_set=any(len(members) > 2 for members in sets),
            delta=bool(case.ungrounded),
            loop=case.looped,
            phasors=h[:, -1].any(),
        )
    assert all(seen.values()), seen


def test_priors_count_as_measurements():
    checked = 0
    for seed in range(60):
        case = Case(seed)
        if any(len(load.nodes) == 3 and load.connection == "delta" for load in case.loads):
            continue  # its circulating current is no state of the textbook's
        names = {load.id: ["abc"[h - 1] + ("abc"[t - 1] if t else "") for h, t in load._legs] for load in case.loads}
        priors = [Meter("prior", kind, load, leg) for load, legs in names.items() for leg in legs for kind in "pq"]
        priors += [Meter("prior", "v", "bus.b0", phase) for phase in "abc"]
        found, n = observe(case.feeder, case.meters), len(case.meters)
        critical, sets = case.roles(case.jacobian(case.meters + priors))
        assert found.observable
        assert not len(found.restoration)
        assert set(np.flatnonzero(found.redundancy.role == "critical")) == {k for k in critical if k < n}, seed
        sizes = [next((sum(j >= n for j in members) for members in sets if k in members), 0) for k in range(n)]
        assert found.redundancy.pseudo_in_set.tolist() == sizes, seed
        assert groups(found.redundancy.set, range(n)) == {frozenset(k for k in s if k < n) for s in sets} - {
            frozenset()
        }
        checked += 1
    assert checked > 20


def test_restoration_takes_the_most_accurate_offers_that_help():
    checked = 0
    for seed in range(150):
        case = Case(seed)
        if any(load.connection == "delta" for load in case.loads):
            continue
        meters = [meter for meter in case.meters if meter.kind in "pq"]
        meters += [Meter(f"v{phase}", "v", "bus.b0", phase) for phase in "abc"]
        bare = observe(case.feeder, meters[-3:], pseudo=False).restoration
        h, least = case.jacobian(meters), 0.0
        for k in np.argsort(bare.sigma):
            more = np.vstack([h, case.row(Meter("offer", bare.kind[k], bare.element[k], bare.phase[k]))])
            if rank(more) > rank(h):
                h, least = more, least + bare.sigma[k]
        assert observe(case.feeder, meters, pseudo=False).restoration.sigma.sum() == pytest.approx(least), seed
        checked += least > 0
    assert checked > 20
