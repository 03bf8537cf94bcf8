"""Harmonic angles and periodic torsions, in double precision. Each adds its forces to `out` and returns its energy."""

import math

import numpy as np

from openmm_kb.core.units import Floats, Ints
from openmm_kb.kernels.compile import kernel
from openmm_kb.kernels.geometry import combined, cross, dot, nearest_image, push_apart, separation


@kernel(_nrt=False)
def angle_forces(positions: Floats, box: Floats, atoms: Ints, terms: Floats, out: Floats) -> float:
    """½k(θ − θ₀)², for rows (θ₀, k). `box` is zero for none."""
    energy = 0.0
    for n in range(len(atoms)):
        i, j, k = np.uint64(atoms[n, 0]), np.uint64(atoms[n, 1]), np.uint64(atoms[n, 2])
        a, b = nearest_image(*separation(positions, i, j), box), nearest_image(*separation(positions, k, j), box)
        normal, a2, b2 = cross(a, b), dot(a, a), dot(b, b)
        bend = math.acos(min(1.0, max(-1.0, dot(a, b) / (a2 * b2) ** 0.5))) - terms[n, 0]
        energy += 0.5 * terms[n, 1] * bend * bend
        torque = terms[n, 1] * bend / max(dot(normal, normal) ** 0.5, 1e-6)
        x, y, z = cross(normal, a)
        push_apart(out, i, j, x * torque / a2, y * torque / a2, z * torque / a2)
        x, y, z = cross(b, normal)
        push_apart(out, k, j, x * torque / b2, y * torque / b2, z * torque / b2)
    return energy


@kernel(_nrt=False)
def torsion_forces(positions: Floats, box: Floats, atoms: Ints, terms: Floats, out: Floats) -> float:
    """Σ aₘ cos mφ + bₘ sin mφ, for rows (a₀, b₀, a₁, b₁, …). `box` is zero for none."""
    energy = 0.0
    for n in range(len(atoms)):
        i, j = np.uint64(atoms[n, 0]), np.uint64(atoms[n, 1])
        k, last = np.uint64(atoms[n, 2]), np.uint64(atoms[n, 3])
        first_arm = nearest_image(*separation(positions, i, j), box)
        axis = nearest_image(*separation(positions, k, j), box)
        last_arm = nearest_image(*separation(positions, k, last), box)
        p, q = cross(first_arm, axis), cross(axis, last_arm)
        p2, q2, axis2 = max(dot(p, p), 1e-30), max(dot(q, q), 1e-30), dot(axis, axis)
        length, norm = axis2**0.5, (p2 * q2) ** -0.5
        cosine, sine = dot(p, q) * norm, length * dot(first_arm, q) * norm
        c, s, slope, own = 1.0, 0.0, 0.0, terms[n, 0]
        for m in range(1, terms.shape[1] // 2):
            c, s = c * cosine - s * sine, s * cosine + c * sine
            a, b = terms[n, np.uint64(2 * m)], terms[n, np.uint64(2 * m + 1)]
            own, slope = own + a * c + b * s, slope + m * (b * c - a * s)
        energy += own
        on_first, on_last = -slope * length / p2, slope * length / q2
        push_apart(out, i, j, on_first * p[0], on_first * p[1], on_first * p[2])
        push_apart(out, last, k, on_last * q[0], on_last * q[1], on_last * q[2])
        x, y, z = combined(on_first * dot(first_arm, axis) / axis2, p, -on_last * dot(last_arm, axis) / axis2, q)
        push_apart(out, j, k, x, y, z)
    return energy
