"""Mesh the urban canyon with Gmsh. With no arguments this remakes the mesh that ships in the package.

The buildings are those of the experiment in sandialabs/Sola (Transient_ADR_2D). Gmsh is needed: pip install gmsh.
"""

import argparse
from pathlib import Path

import gmsh

SHIPPED = Path(__file__).parents[1] / "hdsa_fe/applications/contaminant/canyon.msh"
SHIPPED_SIZE = 0.01125

# Left, right, bottom, top.
BOXES = [
    *[(0.5, 0.75, 1.05, 1.15), (0.95, 1.15, 1.05, 1.15), (0.85, 0.95, 0.85, 0.95), (0.05, 0.2, 0.6, 0.75)],
    *[(0.3, 0.45, 0.45, 0.6), (0.6, 0.75, 0.45, 0.6), (1.04, 1.15, 0.45, 0.59), (0.35, 0.5, 0.05, 0.15)],
    *[(0.6, 0.75, 0.05, 0.35), (1.0, 1.15, 0.25, 0.35), (0.9, 1.15, 0.05, 0.2)],
]
OUTLINES = [
    [(0.15, 0.95), (0.4, 0.95), (0.5, 0.85), (0.75, 0.85), (0.75, 0.95), (0.5, 0.95), (0.4, 1.05), (0.15, 1.05)],
    [(0.85, 0.625), (0.92, 0.625), (0.92, 0.7), (0.99, 0.7), (0.99, 0.75), (0.85, 0.75)],
    [(0.85, 0.45), (0.99, 0.45), (0.99, 0.5), (0.92, 0.5), (0.92, 0.59), (0.85, 0.59)],
    [(0.05, 0.05), (0.3, 0.05), (0.3, 0.25), (0.45, 0.25), (0.45, 0.35), (0.05, 0.35)],
]


def make_mesh(path: Path, size: float) -> int:
    """Write a mesh with edges of about the given size, and return its number of nodes."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geometry, loops = gmsh.model.geo, []
    boxes = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for x0, x1, y0, y1 in [(0, 1.2, 0, 1.2), *BOXES]]
    for outline in boxes + OUTLINES:
        corners = [geometry.addPoint(x, y, 0, size) for x, y in outline]
        loops.append(geometry.addCurveLoop([geometry.addLine(corners[k - 1], corners[k]) for k in range(len(corners))]))
    surface = geometry.addPlaneSurface(loops)
    geometry.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface])
    gmsh.model.mesh.generate(2)
    nodes = len(gmsh.model.mesh.getNodes()[0])
    gmsh.write(str(path))
    gmsh.finalize()
    return nodes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=SHIPPED)
    parser.add_argument("--size", type=float, default=SHIPPED_SIZE, help="the length of an edge")
    arguments = parser.parse_args()
    print(f"{arguments.out}: {make_mesh(arguments.out, arguments.size)} nodes")
