"""Which worker gets which feeder."""

from collections.abc import Collection, Mapping, Sequence


def spread(
    costs: Mapping[str, float],
    workers: Sequence[str],
    owners: Mapping[str, str],
    slack: float = 0.0,
    unbuilt: Collection[str] = (),
) -> dict[str, str]:
    """The feeders that should get a new owner.

    Those without a living owner go to the least loaded worker, dearest first. Then feeders move from the most loaded
    to the least, while the gap is above `slack` and a move narrows it. A move costs a rebuild, so each is the one that
    narrows the gap most, and a fleet that is already even stays as it is. Those probably still `unbuilt` go first.
    """
    if not workers:
        return {}
    held: dict[str, set[str]] = {worker: set() for worker in workers}
    load = dict.fromkeys(workers, 0.0)

    def give(feeder: str, worker: str) -> None:
        held[worker].add(feeder)
        load[worker] += costs[feeder]

    for feeder in costs:
        if owners.get(feeder) in held:
            give(feeder, owners[feeder])
    for feeder in sorted((f for f in costs if owners.get(f) not in held), key=lambda f: (-costs[f], f)):
        give(feeder, min(workers, key=load.__getitem__))

    givers = set(workers)
    while givers:
        most, least = max(givers, key=lambda w: (load[w], w)), min(workers, key=load.__getitem__)
        gap = load[most] - load[least]
        if gap <= slack:
            break
        useful = [feeder for feeder in held[most] if 0 < costs[feeder] < 0.9 * gap]
        if not useful:
            # It holds only what is too large to move; the others may still be uneven.
            givers.remove(most)
            continue
        feeder = min(useful, key=lambda f: (f not in unbuilt, abs(gap - 2 * costs[f]), f))
        held[most].remove(feeder)
        load[most] -= costs[feeder]
        give(feeder, least)
    return {feeder: worker for worker in workers for feeder in held[worker] if owners.get(feeder) != worker}
