"""This module builds the collision shapes of lanes and kerbs. It computes MetaDrive's own points as whole arrays."""

import math
from typing import Any

import numpy as np
from metadrive.component.lane.circular_lane import CircularLane
from metadrive.engine.physics_node import BaseRigidBodyNode
from metadrive.utils.vertex import is_anticlockwise
from panda3d import core
from panda3d.bullet import BulletConvexHullShape

_LANE_DEPTH = 0.1


def add_lane(block: Any, lane: Any, index: Any) -> None:
    """Add a lane's hull to the block. All its points go in at once, since Bullet measures it after each addition."""
    lane.index = index
    if not lane.need_lane_localization:
        return
    points, shape, outline = core.PTA_LVecBase3f(), BulletConvexHullShape(), _outline(lane)
    corners = np.zeros((len(outline), 2, 3), np.float32)
    corners[:, :, :2], corners[:, 1, 2] = outline[:, None], -_LANE_DEPTH
    points.set_data(corners.tobytes())
    shape.add_array(points)
    body = BaseRigidBodyNode(index, lane.metadrive_type)
    body.set_active(False)
    body.set_static(True)
    body.add_shape(shape)
    block.static_nodes.append(body)
    block._node_path_list += [block.lane_node_path.attach_new_node(body), body]


def _outline(lane: Any) -> np.ndarray:
    """Return the points along one edge of a lane and back along the other. An arc reaches a little past its ends."""
    spacing = lane.POLYGON_SAMPLE_RATE
    along = np.arange(0, lane.length + spacing, spacing)[:, None]
    offsets = lane.width / 2, -lane.width / 2
    if not isinstance(lane, CircularLane):
        right, left = (lane.start + along * lane.direction + offset * lane.direction_lateral for offset in offsets)
        return np.vstack((right, left[::-1]))
    phases = lane.direction * along / lane.radius + lane.start_phase
    outwards = np.hstack((np.cos(phases), np.sin(phases)))
    edges = [np.array(lane.center) + (lane.radius + offset * lane.direction) * outwards for offset in offsets]
    before, past = (
        spacing * np.array([math.cos(heading), math.sin(heading)])
        for heading in map(lane.heading_theta_at, (0, lane.length))
    )
    right, left = (np.vstack((edge[0] - before, edge, edge[-1] + past)) for edge in edges)
    return np.vstack((right, left[::-1]))


def kerb_model(outline: Any, height: float) -> Any:
    """Build a kerb's top and walls, without the normals and texture coordinates that only a camera needs."""
    outline = outline if is_anticlockwise(outline) else outline[::-1]
    count, top, triangles = len(outline), core.Triangulator(), core.GeomTriangles(core.Geom.UH_static)
    for x, y in outline:
        top.add_polygon_vertex(top.add_vertex(x, y))
    top.triangulate()
    for index in range(top.get_num_triangles()):
        triangles.add_vertices(top.get_triangle_v0(index), top.get_triangle_v1(index), top.get_triangle_v2(index))
    for corner in range(count):
        following = (corner + 1) % count
        triangles.add_vertices(following + count, corner + count, corner)
        triangles.add_vertices(following + count, corner, following)
    corners = np.zeros((2, count, 3), np.float32)
    corners[:, :, :2], corners[1, :, 2] = outline, -height
    vertices = core.GeomVertexData("kerb", core.GeomVertexFormat.get_v3(), core.Geom.UH_static)
    vertices.modify_array_handle(0).set_data(corners.tobytes())
    geometry, node = core.Geom(vertices), core.GeomNode("kerb")
    geometry.add_primitive(triangles)
    node.add_geom(geometry)
    return core.NodePath(node)
