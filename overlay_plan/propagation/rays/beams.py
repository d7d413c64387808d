"""Beams: an image of the antenna, and the convex cone of its rays that met the same walls.

Cutting the cones at every wall prunes the tree of images exactly: an image that no ray comes from
is never made. The last axis of every array counts the beams.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from overlay_plan.line.model import Floats
from overlay_plan.propagation.rays.facets import UP, Cell
from overlay_plan.propagation.rays.fields import Complexes, Indices, dot, mirror

# An angle in radians below which a corner counts as lying on a plane.
_ON_PLANE = 1e-12


@dataclass(frozen=True, slots=True)
class Beams:
    """Beams of one order. A cone with fewer corners than the array repeats its last one."""

    image_m: Floats  # xyz, beam
    corners: Floats  # xyz, corner, beam: unit vectors
    normals: Floats  # reflection, xyz, beam
    permittivity: Complexes  # reflection, beam

    def __len__(self) -> int:
        return int(self.image_m.shape[-1])

    @classmethod
    def all_round(cls, point_m: Floats, cell: Cell) -> Beams:
        """Every direction, as the six faces of a cube."""
        axes = np.array([cell.right, UP, cell.ahead]) / np.sqrt(3)
        face = np.array([(1, 1, 1), (1, -1, 1), (1, -1, -1), (1, 1, -1)])
        cones = [sign * np.roll(face, turn, axis=1) @ axes for turn in range(3) for sign in (1, -1)]
        image_m = np.repeat(point_m[:, None], 6, axis=1)
        return cls(image_m, np.array(cones).T, np.empty((0, 3, 6)), np.empty((0, 6), complex))

    @classmethod
    def gather(cls, groups: Sequence[Beams]) -> Beams:
        width = max(group.corners.shape[1] for group in groups)
        return cls(
            np.concatenate([group.image_m for group in groups], axis=-1),
            np.concatenate([_padded(group.corners, width) for group in groups], axis=-1),
            np.concatenate([group.normals for group in groups], axis=-1),
            np.concatenate([group.permittivity for group in groups], axis=-1),
        )

    def pick(self, which: Indices, corners: Floats | None = None) -> Beams:
        return Beams(
            self.image_m.take(which, axis=-1),
            self.corners.take(which, axis=-1) if corners is None else corners,
            self.normals.take(which, axis=-1),
            self.permittivity.take(which, axis=-1),
        )

    def widest(self, count: int) -> Beams:
        spokes = self.corners[:, 1:] - self.corners[:, :1]
        area = np.cross(spokes[:, :-1], spokes[:, 1:], axis=0).sum(axis=1)
        return self.pick(np.argsort(-dot(area, area))[:count])

    def split(self, cell: Cell, faces: Sequence[int]) -> tuple[Beams, Indices]:
        """The parts that leave the cell by these faces, and the face of each part."""
        depth_m = self._depth_m(cell)
        # A ray along v meets a face after 1 / (pull . v) metres, so the greatest pull wins.
        pull = cell.normals.T[:, :, None] / np.where(depth_m > 1e-9, depth_m, np.inf)
        scores = dot(pull[:, :, None], self.corners[:, None])
        candidates = []
        for face in faces:
            wins = (scores[face] > scores).any(axis=1)
            wins[face] = depth_m[face] > 1e-9
            candidates.append(wins.all(axis=0))
        row, beam = np.nonzero(candidates)
        face_of = np.asarray(faces, np.intp)[row]
        planes = pull[:, face_of, beam][:, None] - pull.take(beam, axis=-1)
        corners, kept = _clipped(np.asarray(self.corners.take(beam, axis=-1)), planes)
        return self.pick(beam[kept], corners), face_of[kept]

    def reflected(self, cell: Cell, wall: Indices) -> Beams:
        normal = cell.normals.T[:, wall]
        return Beams(
            mirror(self.image_m, normal) + 2 * cell.limits_m[wall] * normal,
            mirror(self.corners, normal[:, None]),
            np.concatenate([self.normals, normal[None]]),
            np.concatenate([self.permittivity, cell.permittivity[wall][None]]),
        )

    def entering(self, cell: Cell, end: int) -> Beams:
        """The parts that get into the cell by this end. A step in the walls stops the rest."""
        depth_m = self._depth_m(cell)
        planes = (
            depth_m[end] * cell.normals[:-2].T[:, :, None]
            - depth_m[:-2] * cell.normals[end][:, None, None]
        )
        corners, kept = _clipped(self.corners.copy(), planes)
        return self.pick(kept, corners)

    def lit(self, start_m: Floats, step: Floats) -> tuple[Floats, Floats]:
        """For each beam, from which t to which the point start_m + t step lies in it."""
        edges = np.roll(self.corners, -1, axis=1) - self.corners
        sides = np.cross(self.corners, edges, axis=0)
        sides *= np.sign(dot(sides, self.corners.sum(axis=1, keepdims=True)).sum(axis=0))
        real = dot(edges, edges) > (100 * _ON_PLANE) ** 2
        inside, rate = dot(sides, start_m[:, None] - self.image_m), dot(sides, step)
        with np.errstate(divide="ignore", invalid="ignore"):
            crossing = -inside / rate
        first = np.where(real & (rate > 0), crossing, -np.inf).max(axis=0)
        last = np.where(real & (rate < 0), crossing, np.inf).min(axis=0)
        never = (real & (rate == 0) & (inside < 0)).any(axis=0) | (real.sum(axis=0) < 3)
        return first, np.where(never, -np.inf, last)

    def _depth_m(self, cell: Cell) -> Floats:
        """How far inside each face each image is."""
        return np.asarray(cell.limits_m[:, None] - cell.normals @ self.image_m)


def _padded(corners: Floats, width: int) -> Floats:
    index = np.minimum(np.arange(width), corners.shape[1] - 1)
    return np.asarray(corners.take(index, axis=1))


def _clipped(corners: Floats, planes: Floats) -> tuple[Floats, Indices]:
    """What is left of each cone on the positive side of its planes, and which cones those are."""
    alive = np.ones(corners.shape[-1], bool)
    planes = planes / np.maximum(np.sqrt(dot(planes, planes)), 1e-300)
    for plane in planes.swapaxes(0, 1):
        side = dot(plane, corners)
        outside = side.min(axis=0) < -_ON_PLANE
        alive &= ~outside | (side.max(axis=0) > _ON_PLANE)
        cut = np.flatnonzero(outside & alive)
        if len(cut):
            rest = _cut(corners.take(cut, axis=-1), side.take(cut, axis=-1))
            if rest.shape[1] > corners.shape[1]:
                corners = _padded(corners, rest.shape[1])
            corners[:, :, cut] = _padded(rest, corners.shape[1])
    kept = np.flatnonzero(alive)
    corners = corners.take(kept, axis=-1)
    while corners.shape[1] > 3 and np.array_equal(corners[:, -1], corners[:, -2]):
        corners = corners[:, :-1]
    return corners, kept


def _cut(corners: Floats, side: Floats) -> Floats:
    """Sutherland and Hodgman's step, for cones that have corners on both sides of a plane."""
    following, side_next = np.roll(corners, -1, axis=1), np.roll(side, -1, axis=0)
    keep: NDArray[np.bool_] = np.empty((2 * len(side), side.shape[1]), bool)
    keep[::2] = (side >= -_ON_PLANE) & (corners != following).any(axis=0)
    keep[1::2] = (np.minimum(side, side_next) < -_ON_PLANE) & (
        np.maximum(side, side_next) > _ON_PLANE
    )
    cone, slot = np.nonzero(keep.T)
    at = slot // 2 * side.shape[1] + cone
    crossing = slot % 2 == 1
    weight = np.where(crossing, np.abs(side_next.take(at)), 1.0)
    weight_next = np.where(crossing, np.abs(side.take(at)), 0.0)
    points = weight * corners.reshape(3, -1).take(at, axis=1)
    points += weight_next * following.reshape(3, -1).take(at, axis=1)
    points /= np.sqrt(dot(points, points))
    count = keep.sum(axis=0)
    index = np.cumsum(count) - count + np.minimum(np.arange(count.max())[:, None], count - 1)
    return np.asarray(points.take(index, axis=1))
