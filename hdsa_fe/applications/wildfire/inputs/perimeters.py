"""One fire's perimeters, in a landscape's coordinates, from GeoJSON, shapefiles, GeoPackage and KML."""

from __future__ import annotations

import difflib
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from hdsa_fe.applications.wildfire.inputs.kml import Stamps
from hdsa_fe.applications.wildfire.inputs.timestamps import plain_properties
from hdsa_fe.applications.wildfire.spread.landscape import Landscape
from hdsa_fe.errors import Diagnostic, InputError
from hdsa_fe.files.tables import TEXT_COPIES, read_text
from hdsa_fe.linalg.arrays import Array
from hdsa_fe.linalg.memory import require_memory

DEGREES = "OGC:CRS84"
#: How each kind of file begins. GDAL would open others too, among them some that refer to other files or hosts.
SIGNATURES = {
    ".shp": re.compile(rb"\0\0\x27\x0a"),
    ".gpkg": re.compile(rb"SQLite format 3"),
    ".kml": re.compile(rb"(?!.*OGRVRT).*<(\w+:)?kml", re.DOTALL),
}
ARCHIVES = (".zip", ".kmz")
#: The properties that name a fire. A shapefile cuts them to ten letters.
FIRE_KEYS = (
    *("poly_incidentname", "attr_incidentname", "incidentname", "incident_name", "incident"),
    *("fire_name", "firename", "fire", "incidentna", "poly_incid", "incid_name"),
)


class Perimeter(NamedTuple):
    """A shape, its properties under plain names, and its coordinate system if the file has one."""

    shape: Any
    properties: dict[str, Any]
    crs: str | None


def _burn(polygon: Any) -> Any:
    """Return the area within a polygon's rings.

    GeoJSON has one outer ring and then holes, but agencies list a fire's separate parts as rings of one polygon, in
    any order. So a ring is a hole only if it lies within the larger ones.
    """
    import shapely

    rings = shapely.get_rings(polygon)
    areas = shapely.make_valid(shapely.polygons(rings), method="structure", keep_collapsed=False)
    order = np.argsort(-shapely.area(areas))
    burn = shapely.Polygon()
    for index in order:
        # A ring that winds against the largest is meant as a hole, even if it was drawn a little over the edge.
        against = rings[index].is_ccw != rings[order[0]].is_ccw
        inside = areas[index].intersection(burn).area > (0.5 if against else 0.99) * areas[index].area
        repeated = not against and areas[index].equals(areas[order[0]])
        burn = burn.difference(areas[index]) if inside and not repeated else burn.union(areas[index])
    return burn


def _is_geojson(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")
    return path.suffix.lower() in (".json", ".geojson") or start.startswith(b"{")


def holds_perimeters(path: Path) -> bool:
    """Tell a file of shapes from a raster."""
    return path.suffix.lower() in (*SIGNATURES, *ARCHIVES) or _is_geojson(path)


def _from_geojson(path: Path) -> list[Perimeter]:
    """GDAL reads these too, but not in every encoding, and it guesses the properties' types."""
    import shapely

    try:
        content = json.loads(read_text(path))
        system = (content.get("crs") or {}).get("properties", {"name": DEGREES})
        crs = str(system["name"]) if "name" in system else f"EPSG:{system['code']}"
        features = content.get("features", [content if "geometry" in content else {"geometry": content}])
        return [
            Perimeter(shapely.geometry.shape(each["geometry"]), plain_properties(each.get("properties") or {}), crs)
            for each in features
            if each["geometry"]
        ]
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be GeoJSON") from None
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path} is not valid GeoJSON: {error}") from error


def _kml(file: IO[bytes], size: int, path: Path) -> Stamps:
    require_memory(TEXT_COPIES * size, f"reading {path}", "use a smaller file")
    file.seek(0)
    return Stamps(file.read(), str(path))


def _datasets(path: Path) -> Iterator[str | Stamps]:
    """Yield the names under which GDAL opens a file, or the files in an archive; of KML, the content."""

    def check(suffix: str, start: bytes) -> None:
        if not SIGNATURES[suffix.lower()].match(start):
            raise InputError(f"{path} is damaged, or is no shapefile, GeoPackage or KML")

    if path.suffix.lower() not in ARCHIVES:
        with path.open("rb") as file:
            check(path.suffix, file.read(4096))
            yield _kml(file, path.stat().st_size, path) if path.suffix.lower() == ".kml" else str(path.absolute())
        return
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if Path(name).suffix.lower() in SIGNATURES and not Path(name).name.startswith("."):
                with archive.open(name) as member:
                    check(Path(name).suffix, member.read(4096))
                    is_kml = name.lower().endswith(".kml")
                    size = archive.getinfo(name).file_size
                    yield _kml(member, size, path) if is_kml else f"/vsizip/{{{path.absolute()}}}/{name}"


def _layer(dataset: Any, layer: int) -> tuple[str | None, Any, dict[str, Any]]:
    """Return a layer's coordinate system, its shapes as WKB, and its columns by name."""
    import pyogrio.raw

    def mended(value: Any) -> Any:
        return value.encode("latin-1").decode(errors="ignore") if isinstance(value, str) else value

    read = partial(pyogrio.raw.read, dataset, layer, force_2d=True, datetime_as_string=True)
    try:
        meta, _, shapes, columns = read()
    except UnicodeError:  # a shapefile cuts names and text after so many bytes, even within a letter
        meta, _, shapes, columns = read(encoding="ISO-8859-1")
        meta["fields"] = map(mended, meta["fields"])
        columns = [list(map(mended, column)) for column in columns]
    return meta["crs"], shapes, dict(zip(meta["fields"], columns, strict=True))


def _from_gdal(path: Path) -> list[Perimeter]:
    import pyogrio.errors
    import shapely

    found = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for each in _datasets(path):
                dataset, joined = (each.content, each.joined) if isinstance(each, Stamps) else (each, dict)
                for layer, (_, kind) in enumerate(pyogrio.list_layers(dataset)):
                    if kind is None:  # a table without shapes
                        continue
                    crs, shapes, columns = _layer(dataset, layer)
                    if any(shape is None for shape in shapes) and path.suffix.lower() == ".shp":
                        _check_length(path)
                    for index, shape in enumerate(shapely.from_wkb(shapes, on_invalid="fix")):
                        properties = {name: column[index] for name, column in columns.items()}
                        found += [Perimeter(shape, joined(plain_properties(properties)), crs)] * (shape is not None)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, zipfile.BadZipFile, UnicodeError) as error:
        raise InputError(f"{path} cannot be read; a shapefile needs its .shx, .dbf and .prj too ({error})") from error
    return found


def _check_length(path: Path) -> None:
    """GDAL gives a shape that was cut off as an empty one."""
    with path.open("rb") as file:
        if 2 * int.from_bytes(file.read(28)[24:], "big") > path.stat().st_size:
            raise InputError(f"{path} is truncated")


def _polygons(shape: Any) -> list[Any]:
    import shapely

    if shape.geom_type in ("MultiPolygon", "GeometryCollection"):
        return [polygon for part in shapely.get_parts(shape) for polygon in _polygons(part)]
    return [shapely.force_2d(shape)] if shape.geom_type == "Polygon" and not shape.is_empty else []


class _Placer:
    """Moves one file's shapes onto a landscape."""

    def __init__(self, path: Path, landscape: Landscape, notes: list[Diagnostic]) -> None:
        import shapely

        self.path, self.landscape, self.notes = path, landscape, notes
        self.whole, self._mover = shapely.box(*landscape.bounds.ravel()), cache(self._new_mover)

    def _new_mover(self, crs: str) -> tuple[Callable[[Array], Array], bool]:
        import pyproj

        self.landscape.to_degrees(self.landscape.bounds)  # this refuses one without a coordinate system
        try:
            transformer = pyproj.Transformer.from_crs(crs, self.landscape.crs, always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"{self.path} has an unknown coordinate system: {crs[:80]}") from error
        return lambda points: np.column_stack(transformer.transform(*points.T)), pyproj.CRS(crs).is_geographic

    def __call__(self, polygons: list[Any], crs: str | None) -> Any:
        """Return the burn; or if it lies elsewhere, the words that say why that may be."""
        import shapely

        if not np.isfinite(shapely.get_coordinates(polygons)).all():
            raise InputError(f"{self.path} has a perimeter with a coordinate that is not finite")
        corners = shapely.total_bounds(polygons).reshape(2, 2)
        if crs is None:
            crs = DEGREES if np.abs(corners).max() <= 180 else None
            taken = "longitude and latitude" if crs else "the landscape's"
            self.notes += [
                Diagnostic("no_coordinate_system", f"No coordinate system: those of {self.path} are taken as {taken}.")
            ] * bool(self.landscape.crs)
        move, is_geographic = self._mover(crs) if crs else (np.asarray, False)
        if is_geographic and not np.abs(corners).max() <= 180:
            return "; it is not in longitude and latitude, and names no other coordinate system"
        placed = shapely.transform(polygons, move)
        extent = shapely.total_bounds(placed)
        if np.isfinite(extent).all() and self.whole.intersects(shapely.box(*extent)):
            burn = shapely.union_all([_burn(polygon) for polygon in placed])
            return burn if burn.is_empty or self.whole.intersects(burn) else ""
        is_swapped = shapely.contains_xy(self.whole, *move(corners.mean(axis=0)[None, ::-1])[0])
        return "; its two coordinates, such as latitude and longitude, are swapped" * bool(is_swapped)


def _plain(name: Any) -> str:
    return re.sub(r" fire$", "", " ".join(re.findall(r"\w+", str(name).casefold().replace("_", " "))))


def fire_name(perimeter: Perimeter) -> str | None:
    """Return the name of a perimeter's fire, if it has a property for that."""
    return next((_plain(perimeter.properties[key]) for key in FIRE_KEYS if key in perimeter.properties), None)


def _is_of(perimeter: Perimeter, fire: str) -> bool:
    if (name := fire_name(perimeter)) is not None:
        return name == _plain(fire)
    return f" {_plain(fire)} " in f" {_plain(perimeter.properties.get('name', ''))} "


def read_shapes(path: Path) -> list[Perimeter]:
    """Return all of a file's shapes, in its own coordinates. Not collective."""
    return _from_geojson(path) if _is_geojson(path) else _from_gdal(path)


def areas_of(shapes: Sequence[Perimeter], path: Path, fire: str | None, notes: list[Diagnostic]) -> list[Perimeter]:
    """Return the shapes that have an area, each as a list of polygons, and are of the fire if one is named."""
    areas = [each._replace(shape=polygons) for each in shapes if (polygons := _polygons(each.shape))]
    if lines := sum("LineString" in each.shape.geom_type for each in shapes):
        if not areas:
            raise InputError(f"{path} holds a LineString; a perimeter must be a Polygon or a MultiPolygon")
        notes.append(
            Diagnostic("left_out", f"Left out: {path} holds lines ({lines}), but only polygons are perimeters.")
        )
    if not areas:
        raise InputError(
            f"{path} holds no polygon, so the burn is empty; give one in GeoJSON, a shapefile, GeoPackage or KML"
        )
    names = sorted({fire_name(each) or _plain(each.properties.get("name", "")) for each in areas} - {""})
    if fire is not None and names and not (areas := [each for each in areas if _is_of(each, fire)]):
        near = difflib.get_close_matches(_plain(fire), names, 8, 0.0)
        raise InputError(f"{path} has no fire called {fire!r}; the nearest of its names are {', '.join(near)}")
    return areas


def placed_on(landscape: Landscape, areas: Sequence[Perimeter], path: Path, notes: list[Diagnostic]) -> list[Perimeter]:
    """Return those of `areas_of` that lie on the landscape, in its coordinates."""
    place = _Placer(path, landscape, notes)
    placed = [each._replace(shape=place(each.shape, each.crs)) for each in areas]
    if not (found := [each for each in placed if not isinstance(each.shape, str)]):
        raise InputError(f"{path} does not overlap the landscape{max(each.shape for each in placed)}")
    return found
