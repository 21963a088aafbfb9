"""The problems that scale or that use a fast form, stated the slow and obvious way in NumPy."""

import itertools
from functools import partial

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

from problems_jax._gallagher import landscape
from problems_jax._tables import load


def plus(value):
    return np.maximum(value, 0)


def ramp(x):
    return np.arange(len(x)) / (len(x) - 1)


def bucherastrigin(x):
    z = 10 ** (ramp(x) / 2) * x * np.where(x > 0, 10, 1)
    return 10 * len(x) + sum(z**2 - 10 * cos(2 * pi * z))


def gallagher(peaks, x):
    rotation, centres, heights, weights = landscape(peaks, len(x))
    q = np.array([c @ (rotation @ (x - y)) ** 2 for c, y in zip(weights, centres, strict=True)])
    u = 10 - max(heights * exp(-q / (2 * len(x))))
    return u**2 * exp(0.098 * (sin(10 * log(u)) + sin(7.9 * log(u)))) if u > 0 else 0


def levy(x):
    w = 1 + (x - 1) / 4
    middle = sum((w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))
    return sin(pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def lunacekbirastrigin(x):
    s = 1 - 1 / (2 * sqrt(len(x) + 20) - 8.2)
    funnels = min(sum((x - 2.5) ** 2), len(x) + s * sum((x + sqrt(5.25 / s)) ** 2))
    return funnels + 10 * (len(x) - sum(cos(2 * pi * (x - 2.5))))


def sinusoidal(x):
    return -2.5 * np.prod(sin(x - pi / 6)) - np.prod(sin(5 * (x - pi / 6)))


def weierstrass(x):
    return sum(2.0**-k * sum(cos(2 * pi * 3**k * (x + 0.5)) + 1) for k in range(21))


def unit_cost(data, unit, p):
    a, b, c = (data[f"cost_{term}"][unit] for term in ("quadratic", "linear", "constant"))
    cost = a * p**2 + b * p + c
    if "ripple_amplitude" in data:
        angle = data["ripple_frequency"][unit] * (p - data["min_output"][unit])
        cost += data["ripple_amplitude"][unit] * abs(sin(angle))
    return cost


def ded(name, alpha, rho, epsilon, curve, x):
    data = load(name)
    p = x.reshape(-1, len(data["min_output"]))
    s = 2 * pi * np.arange(len(p)) / len(p)
    mean, swing, phase = curve
    demand = mean + swing * sin(s) + 0.3 * swing * sin(2 * s + phase)
    return (
        sum(unit_cost(data, unit, output) for (_, unit), output in np.ndenumerate(p))
        + alpha * sum((p.sum(axis=1) - (data["demand"] if len(p) == 24 else demand)) ** 2)
        + rho * np.sum(plus(abs(np.diff(p, axis=0)) - data["ramp_limit"]) ** 2)
        + epsilon * sum(x)
    )


def eld1(x):
    data = load("eld1")
    value = (sum(x) - 700) ** 2 + 1e-6 * sum(x)
    for i, p in enumerate(x):
        value += unit_cost(data, i % 6, p)
        for zone in data["forbidden_zones"]:
            if zone["unit"] == i % 6:
                value += 1000 * plus(min(p - zone["low"], zone["high"] - p)) ** 2
    return value


def hydrothermal(x):
    volume, value = np.array([200.0, 250.0]), 0
    for p, q in zip(x[:72].reshape(24, 3), x[72:].reshape(24, 2), strict=True):
        before, volume = volume, volume + 30 - q
        hydro = 0.0085 * q * plus(50 + 0.05 * (before + volume) / 2)
        value += p**2 @ [0.0012, 0.0010, 0.0015] + p @ [7.0, 6.3, 6.8] + 660
        value += 0.1 * (sum(p) + sum(hydro) - 800) ** 2 + 5 * sum(plus(100 - volume) ** 2)
    return value + 10 * sum((volume - [200, 250]) ** 2)


def transmissionpricing(x):
    y = x.reshape(3, -1)
    made, served, demand = y.sum(axis=1), y.sum(axis=0), 180 / y.shape[1]
    injection = np.array([*made, *(-sum(served[bus::3]) for bus in range(3))])
    incidence = (np.eye(6)[[0, 1, 2, 3, 4, 5, 1, 2]] - np.eye(6)[[1, 2, 3, 4, 5, 0, 4, 5]])[:, 1:]
    admittance = np.diag(1 / np.array([0.10, 0.08, 0.07, 0.09, 0.11, 0.10, 0.12, 0.10])) @ incidence
    flow = admittance @ np.linalg.solve(incidence.T @ admittance, injection[1:])
    usage = abs(flow) / [100, 90, 80, 85, 70, 75, 60, 65]
    return (
        usage @ [1.0, 1.2, 1.5, 1.1, 1.6, 1.3, 1.8, 1.7]
        + 50 * sum(plus(usage - 1) ** 2)
        + 30 * sum(plus(made / [120, 90, 80] - 1) ** 2)
        + 30 * plus(1 - made[0] / 10) ** 2
        + 40 * sum(((served - demand) / max(1, demand)) ** 2)
        + 1e-5 * sum(x)
    )


def potential(x):
    pairs = itertools.combinations(x.reshape(-1, 3), 2)
    s = np.maximum([(p - q) @ (p - q) for p, q in pairs], 1e-18)
    return 4 * sum(s**-6 - s**-3)


def tersoff(beta, n, x):
    p = np.array([0, 0, 0, x[0], 0, 0, x[1] * cos(x[2]), x[1] * sin(x[2]), 0, *x[3:]])
    p = p.reshape(-1, 3)
    r = np.linalg.norm(p[:, None] - p, axis=2)
    w = np.select([r <= 2.7, r < 3], [1, 0.5 + 0.5 * cos(pi * (r - 2.85) / 0.15)])
    c, d, h = np.array([100390, 16.217, -0.59825], dtype=np.longdouble)
    energy = 0
    for i, j in itertools.permutations(range(len(p)), 2):
        zeta = 0
        for k in set(range(len(p))) - {i, j}:
            lengths = r[i, j] * r[i, k]
            kappa = (p[j] - p[i]) @ (p[k] - p[i]) / lengths if lengths else 1
            zeta += w[i, k] * (1 + c**2 / d**2 - c**2 / (d**2 + (h - kappa) ** 2))
        b = (1 + (beta * zeta) ** n) ** (-1 / (2 * n))
        energy += w[i, j] * (1830.8 * exp(-2.4799 * r[i, j]) - 471.18 * b * exp(-1.7322 * r[i, j]))
    return float(energy / 2)


def antennaarray(x):
    angles = pi * np.arange(6, 714)[:, None] / 360 - pi * np.arange(6) / 3
    return max(abs(exp(1j * (2 * pi * x[:6] * cos(angles) + pi * x[6:] / 180)).sum(axis=1))) / 6


def antennaula(x):
    def gain(degrees):
        steering = exp(1j * pi * np.arange(len(x)) * cos(np.radians(degrees)))
        return abs(x @ steering) / max(sum(x), 1e-12)

    sidelobes = np.mean([gain(m / 4) ** 4 for m in range(41, 361)])
    return 5 * (1 - gain(0)) ** 2 + sidelobes + 0.01 * sum(np.diff(x) ** 2)


def bifunctionalcatalyst(x):
    coefficients = load("bifunctionalcatalyst")["rate_polynomial_coefficients"]
    k1, k2, k3, k4, k5, k6, k7, k8, k9, k10 = coefficients @ x[0] ** np.arange(4)
    rates = np.array(
        [
            [-k1, 0, 0, 0, 0, 0, 0],
            [k1, -k2 - k3, 0, 0, k4, 0, 0],
            [0, k2, 0, 0, 0, 0, 0],
            [0, 0, 0, -k6, k5, 0, 0],
            [0, k3, 0, k6, -(k4 + k5 + k8 + k9), k7, k10],
            [0, 0, 0, 0, k8, -k7, 0],
            [0, 0, 0, 0, k9, 0, -k10],
        ]
    )
    y = np.eye(7)[0]
    for _ in range(1000):
        y = y + 0.00078 * rates @ y
    return -1000 * y[6]


def ik6dof(x):
    pose = np.eye(4)
    lengths, offsets = [0, 0.4318, 0.0203, 0, 0, 0], [0.67183, 0, 0.15005, 0.4318, 0, 0]
    for q, a, d, t in zip(x, lengths, offsets, np.radians([90, 0, -90, 90, -90, 0]), strict=True):
        pose = pose @ [
            [cos(q), -sin(q) * cos(t), sin(q) * sin(t), a * cos(q)],
            [sin(q), cos(q) * cos(t), -cos(q) * sin(t), a * sin(q)],
            [0, sin(t), cos(t), d],
            [0, 0, 0, 1],
        ]
    arm, elbow = 0.4318 * sqrt(2), 0.0203 / sqrt(2)
    miss = pose[:3, 3] - [arm + elbow, -0.15005, 0.67183 + arm - elbow]
    return miss @ miss + np.arccos(np.clip((np.trace(pose[:3, :3]) - 1) / 2, -1, 1)) ** 2


def ofdmpower(x):
    gains = 1000 / (1 + 0.15 * np.arange(len(x)))
    if len(x) >= 3:
        gains[[len(x) // 3, 2 * len(x) // 3]] *= [1.05, 0.95]
    return -sum(np.log2(1 + gains * x)) + 100 * plus(sum(x) - 1) ** 2


def portfoliomv(x):
    sigma = 0.2 * (1 + 0.2 * ramp(x))
    risk = sum(
        x[i] * x[j] * (sigma[i] * sigma[j] * 0.3 ** abs(i - j) + 1e-6 * (i == j))
        for i, j in itertools.product(range(len(x)), repeat=2)
    )
    return risk - 0.5 * (0.02 + 0.06 * ramp(x)) @ x + 50 * (sum(x) - 1) ** 2


def wirelesscoverage(x):
    users = np.array(list(itertools.product(1000 * np.arange(1, 26) / 26, repeat=2)))
    sites = x.reshape(-1, 3)
    distance = np.linalg.norm(users[:, None] - sites[:, :2], axis=2)
    received = np.sort(10 ** (sites[:, 2] / 10 - 4) / np.maximum(distance, 1) ** 3, axis=1)
    signal = 10 * np.log10(received[:, -1])
    interference = 10 * np.log10(10**-9.5 + received[:, :-1].sum(axis=1))
    z = plus(-80 - signal) + plus(6 - (signal - interference))
    cost = (z > 0) + 0.004 * z**2 + 0.001 * plus(interference + 85) ** 2
    return cost.mean() + 0.001 * (sites[:, 2].mean() - 10)


FORMULAS = {
    "antennaarray": antennaarray,
    "antennaula": antennaula,
    "bifunctionalcatalyst": bifunctionalcatalyst,
    "bucherastrigin": bucherastrigin,
    "ded1": partial(ded, "ded1", 0.05, 0.02, 0, (530, 90, 0.7)),
    "ded2": partial(ded, "ded2", 0.08, 0.03, 1e-6, (770, 120, 0.6)),
    "eld1": eld1,
    "ellipsoidal": lambda x: 10 ** (6 * ramp(x)) @ x**2,
    "exponential": lambda x: 1 - exp(-x @ x / 2),
    "gallagher101": partial(gallagher, 101),
    "gallagher21": partial(gallagher, 21),
    "hydrothermal": hydrothermal,
    "ik6dof": ik6dof,
    "levy": levy,
    "lunacekbirastrigin": lunacekbirastrigin,
    "ofdmpower": ofdmpower,
    "polyphase": lambda x: max(abs(sum(cos(x[:-lag] - x[lag:]))) for lag in range(1, len(x))),
    "portfoliomv": portfoliomv,
    "potential": potential,
    "rotatedrosenbrock": lambda x: sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
    "schwefel": lambda x: 418.9829 * len(x) - x @ sin(sqrt(abs(x))),
    "sinusoidal100": sinusoidal,
    "sinusoidal150": sinusoidal,
    "tersoffb": partial(tersoff, 1.1e-6, 0.78734),
    "tersoffc": partial(tersoff, 1.15e-6, 0.988),
    "test2n": lambda x: sum(x**4 - 16 * x**2 + 5 * x) / 2,
    "transmissionpricing": transmissionpricing,
    "weierstrass": weierstrass,
    "wirelesscoverage": wirelesscoverage,
}
