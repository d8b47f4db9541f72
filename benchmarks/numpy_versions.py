"""Plain NumPy versions of four algorithms, vectorised over runs and individuals.

Each takes a seed and returns the evaluations made and the best value of each run. They are the
benchmark's baselines, and the tests' independent references.
"""

import numpy as np


def rows(array, index):
    return array[np.arange(len(array)).reshape(-1, *[1] * (index.ndim - 1)), index]


def keep_elite(x, cost, children, child_cost):
    runs, best, worst = np.arange(len(x)), cost.argmin(1), child_cost.argmax(1)
    children[runs, worst], child_cost[runs, worst] = x[runs, best], cost[runs, best]
    return children, child_cost


def spin(weights, pointers):
    """One `searchsorted` for all runs: run r's wheel covers [r, r + 1)."""
    ends, offset = np.cumsum(weights, 1), np.arange(len(weights))[:, None]
    found = np.searchsorted((ends / ends[:, -1:] + offset).ravel(), pointers + offset)
    return np.clip(found - offset * weights.shape[1], 0, weights.shape[1] - 1)


def hits(rng, rate, total, tuned):
    """The places that mutate: by a coin for each or, `tuned`, by jaxevo's geometric gaps."""
    if not tuned:
        return np.flatnonzero(rng.random(total, np.float32) < rate)
    places = np.cumsum(rng.geometric(rate, int(1.2 * rate * total) + 100)) - 1
    return places[places < total]


def onemax_ga(seed, runs, generations, n=256, size=100, tuned=True):
    """On packed bytes."""
    rng = np.random.default_rng(seed)
    onemax = lambda x: -np.bitwise_count(x.view(np.uint64)).sum(-1, dtype=np.int32)  # noqa: E731

    def random_bytes(*shape):
        return rng.integers(2**64, size=(*shape, n // 64), dtype=np.uint64).view(np.uint8)

    x = random_bytes(runs, size)
    cost = onemax(x)
    for _ in range(generations):
        a, b = rng.integers(size, size=(2, runs, size))
        parents = rows(x, np.where(rows(cost, b) < rows(cost, a), b, a))
        a, b = parents[:, ::2], parents[:, 1::2]
        moved = (a ^ b) & random_bytes(runs, size // 2) * (rng.random((runs, size // 2, 1)) < 0.9)
        children = np.concatenate([a ^ moved, b ^ moved], 1)
        places = hits(rng, 1 / n, runs * size * n, tuned)
        np.bitwise_xor.at(children.reshape(-1), places >> 3, (1 << (places & 7)).astype(np.uint8))
        x, cost = keep_elite(x, cost, children, onemax(children))
    return runs * size * (generations + 1), cost.min(1)


def mcpc(seed, runs, generations, size=1000, label_bits=2, variant="E1", record=None):
    """Five-variable Schwefel, 20 bits each. `record` collects crossovers per couple."""
    rng, pairs, length = np.random.default_rng(seed), size // 2, 100 + label_bits
    digits, label_digits = np.float32(2.0 ** np.arange(20)), 2 ** np.arange(label_bits)

    def schwefel(x):
        values = x[..., :100].reshape(runs, size, 5, 20) @ digits * (1000 / (2**20 - 1)) - 500
        return -np.sum(values * np.sin(np.sqrt(abs(values))), -1)

    x = rng.random((runs, size, length), np.float32) < 0.5
    cost = schwefel(x)
    for _ in range(generations):
        chosen = spin(cost.max(1, keepdims=True) - cost.astype(float), rng.random((runs, size)))
        a, b = rows(x, chosen[:, ::2]), rows(x, chosen[:, 1::2])
        first, second = a[..., 100:] @ label_digits, b[..., 100:] @ label_digits
        drawn = rng.integers(1, 2**label_bits, (runs, pairs))
        times = np.where((first == second) & (first > 0), first, drawn)
        if variant == "E2":
            a[..., 100:] = b[..., 100:] = times[..., None] & label_digits > 0
        owner = spin(times, (np.arange(pairs) + 0.5) / times.sum(1, keepdims=True))
        a, b = rows(a, owner), rows(b, owner)
        cut = np.where(rng.random(owner.shape) < 0.65, rng.integers(1, length, owner.shape), length)
        moved = (a ^ b) & (np.arange(length) >= cut[..., None])
        children = np.concatenate([a ^ moved, b ^ moved], 1)
        children ^= rng.random(children.shape, np.float32) < 0.05
        x, cost = keep_elite(x, cost, children, schwefel(children))
        if record is not None:
            record.append(pairs / (owner[:, -1] + 1))
    return runs * size * (generations + 1), cost.min(1)


def rastrigin(x):
    return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)), -1)


def rosenbrock(x):
    return np.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2, -1)


def imdm(seed, runs, evals, n=10, size=9, fun=rastrigin, tuned=True):
    """All four operators on +-5.12, until the runs have made `evals` evaluations on average."""
    rng, unit, top, length = np.random.default_rng(seed), 10**6, 10_240_000, 24
    value = lambda codes: fun((codes - top // 2).astype(np.float32) / unit)  # noqa: E731
    x = rng.integers(top + 1, size=(runs, size, n), dtype=np.int32)
    cost, made, turn = value(x), runs * size, 0
    while made < runs * evals:
        if turn == 0:
            first = rng.integers(size, size=(runs, 4))
            a, b = rows(x, first), rows(x, (first + rng.integers(1, size, (runs, 4))) % size)
            crossed = rng.random((runs, 4)) < rng.uniform(0.55, 0.88, (runs, 4))
            cut = np.where(crossed, rng.integers(1, n * length, (runs, 4)), n * length)
            tail = np.clip(length * np.arange(1, n + 1) - cut[..., None], 0, length)
            moved = (a ^ b) & ((1 << tail) - 1).astype(np.int32)
            children = np.concatenate([a ^ moved, b ^ moved], 1)
            code, bit = np.divmod(hits(rng, 0.01, children.size * length, tuned), length)
            np.bitwise_xor.at(children.reshape(-1), code, (1 << bit).astype(np.int32))
            wanted = np.all(children <= top, -1)
        else:
            column, children = rng.integers(n, size=(runs, size, 1)), x.copy()
            old = np.take_along_axis(x, column, 2)
            part = np.divmod(abs(old - top // 2), unit)[turn - 1]
            step = rng.integers(1, np.maximum(part, 1) + 1) * (unit if turn == 1 else 1)
            new = old + step * (2 * rng.integers(2, size=old.shape) - 1)
            np.put_along_axis(children, column, new, 2)
            wanted = ((part > 0) & (new >= 0) & (new <= top))[..., 0]
        child_cost = np.full(wanted.shape, np.inf, np.float32)
        child_cost[wanted] = value(children[wanted])
        x, cost = np.concatenate([x, children], 1), np.concatenate([cost, child_cost], 1)
        kept = np.argsort(cost, 1, kind="stable")[:, :size]
        x, cost, made, turn = rows(x, kept), rows(cost, kept), made + wanted.sum(), (turn + 1) % 3
    return int(made), cost.min(1)


def cco(seed, runs, generations, n=10, size=100, fun=rastrigin, tuned=True, record=None):
    """The paper's criterion on +-5.12. `record` collects each generation's winners."""
    rng, pairs, bound, f32 = np.random.default_rng(seed), size // 2, 5.12, np.float32
    x = rng.uniform(-bound, bound, (runs, size, n)).astype(f32)
    cost, rate = fun(x), rng.uniform(0.6, 0.9, (runs, 1, 1))
    for t in range(1, generations + 1):
        weights = 1 / np.sqrt(1 + cost.argsort(1).argsort(1))
        chosen = rng.permuted(
            spin(weights, (np.arange(size) + rng.random((runs, 1))) / size), axis=1
        )
        first, second = chosen[:, ::2], chosen[:, 1::2]
        swap = rows(cost, second) < rows(cost, first)
        a, b = rows(x, np.where(swap, second, first)), rows(x, np.where(swap, first, second))
        gap, u = a - b, rng.random((runs, pairs, 1), f32)
        beta = np.where(u <= 0.5, 2 * u, 1 / (2 - 2 * u)) ** f32(1 / 3)
        reach = (beta - 1) / 2 * gap
        share = rng.random((runs, pairs, 1), f32) * gap
        sizes = (rng.random((2, runs, pairs, 16), f32) < 1 / 16) @ f32(2.0 ** -np.arange(16))
        sizes *= np.where(rng.random(sizes.shape) < 0.9, bound, -bound)
        line = gap / np.maximum(np.linalg.norm(gap, axis=-1, keepdims=True), 1e-30)
        broods = [(b + 1.2 * gap, a - 1.2 * gap), (b + share, a - share), (a + reach, b - reach)]
        broods.append(a + sizes[..., None] * line)
        crossed = rng.random((runs, pairs, 1)) < rate
        broods = np.stack(
            [np.hstack([np.where(crossed, c, a), np.where(crossed, d, b)]) for c, d in broods], 1
        )
        np.clip(broods, -bound, bound, out=broods)
        places, flat = hits(rng, 0.01, broods.size, tuned), broods.reshape(-1)
        flat[places] = np.clip(
            flat[places] + rng.normal(0, 0.2 * bound, len(places)), -bound, bound
        )
        values, centre = fun(broods), x.mean(1, keepdims=True)
        far = np.linalg.norm(broods - centre[:, None], axis=-1).reshape(runs, 4, 2, pairs)
        before = np.maximum(*(np.linalg.norm(side - centre, axis=-1) for side in (a, b)))
        spread = far.max(2).sum(-1) / np.maximum(before.sum(-1, keepdims=True), 1e-30)
        lead = values - np.minimum(cost.min(1), values.min((1, 2)))[:, None, None]
        quality = np.sqrt(2) * lead.min(2) / np.maximum(np.hypot(lead.min(2), lead.max(2)), 1e-30)
        winner = np.argmin(spread / t + quality * (t - 1) / t, 1)
        x, cost = keep_elite(x, cost, rows(broods, winner), rows(values, winner))
        if record is not None:
            record.append(winner)
    return runs * size * (4 * generations + 1), cost.min(1)
