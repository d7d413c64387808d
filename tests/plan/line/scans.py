"""Point clouds generated from known sections, as a scanner would see them."""

import numpy as np

GROUND = np.array([(-5.0, 0.0), (5.0, 0.0)])


def scan(sections, *, per_m=100, noise_m=0.02, rings_m=0.0, bearing_deg=70.0, grade=0.0, seed=0):
    """Shuffled rows of (east, north, up). With `rings_m`, in rings that far apart."""
    rng = np.random.default_rng(seed)
    place, heading, start_m, parts = 0j, np.radians(90 - bearing_deg), 0.0, []
    for section in sections:
        along_m = rng.uniform(0, section.length_m, int(per_m * section.length_m))
        if rings_m:
            along_m -= along_m % rings_m
        right_m, up_m = on_the_walls(section, len(along_m), rng)
        along_m = np.append(along_m, section.length_m)
        radius_m = section.radius_m or 1e9
        ahead = np.exp(1j * (heading - along_m / radius_m))
        centre = place + 1j * radius_m * (ahead - np.exp(1j * heading))
        plan = centre[:-1] - 1j * ahead[:-1] * right_m
        parts.append(
            np.column_stack([plan.real, plan.imag, up_m + grade * (start_m + along_m[:-1])])
        )
        place, heading, start_m = centre[-1], np.angle(ahead[-1]), start_m + section.length_m
    points = rng.permutation(np.vstack(parts))
    return points + rng.normal(0, noise_m, points.shape)


def on_the_walls(section, count, rng):
    corners = GROUND if section.shape == "open" else section.polygon()
    closed = np.vstack([corners, corners[:1]])
    round_m = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(closed, axis=0).T))])
    at_m = rng.uniform(0, round_m[-1], count)
    return (np.interp(at_m, round_m, column) for column in closed.T)
