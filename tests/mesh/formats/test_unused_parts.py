"""What has no effect in a gmsh, XDMF or DOLFIN file is named, and an absurd file is refused."""

import gzip

import h5py
import pytest
from mesh_measures import area, lengths
from mesh_samples import HALVES, PLATE, SQUARE, assert_is_plate, exported, msh_text, noted, saved

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.files import mesh_sources, read_mesh

DISC = "Plane Surface(2) = {2};\n"
STRAY = "Point(8) = {5, 0, 0}; Line(7) = {2, 8};\n"
SQUARE_MSH = msh_text(SQUARE, [*HALVES, (1, 1, 2)])
DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="0" x="0" y="0"/><vertex index="1" x="1" y="0"/>
<vertex index="2" x="1" y="1"/><vertex index="3" x="0" y="1"/></vertices><cells size="2">
<triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
MORE</mesh></dolfin>"""


def collection(dimension, *values):
    rows = (f'<value cell_index="{i}" local_entity="0" value="{v}"/>' for i, v in enumerate(values))
    inner = f'<mesh_value_collection dim="{dimension}">{"".join(rows)}</mesh_value_collection>'
    return f"<domains>{inner}</domains>"


def xdmf_grid(kind, nodes, tags="", points="", centre="Cell", more=""):
    text = f'<Topology TopologyType="{kind}"><DataItem>{nodes}</DataItem></Topology>{more}'
    if points:
        text += f'<Geometry GeometryType="XY"><DataItem>{points}</DataItem></Geometry>'
    if tags:
        text += f'<Attribute Name="f" Center="{centre}"><DataItem>{tags}</DataItem></Attribute>'
    return f'<Grid Name="{kind}">{text}</Grid>'


def xdmf(*grids):
    square = xdmf_grid("Triangle", "0 1 2 0 2 3", points="0 0 1 0 1 1 0 1")
    return f"<Xdmf><Domain>{square}{''.join(grids)}</Domain></Xdmf>"


def series(*values):
    steps = (xdmf_grid("PolyLine", "0 1", value, more="<Time/>") for value in values)
    return f'<Grid GridType="Collection">{"".join(steps)}</Grid>'


@pytest.mark.parametrize(
    ("extra", "options", "note"),
    [
        (DISC, {}, "surfaces numbered 2 are in no Physical Surface"),
        (DISC, {"SaveAll": 1}, "surfaces numbered 2 are in no Physical Surface"),
        (STRAY + 'Physical Curve("Far", 9) = {7};\n', {}, r"left out: all of Far \(9\)"),
        ('Physical Curve("Lost", 9) = {};\n', {}, r"Lost \(9\) have no edges"),
        ('Physical Point("Tap", 9) = {6};\n', {}, r"not used: the Physical Point Tap \(9\)"),
        ("Periodic Curve{2} = {-4};\n", {}, "not made periodic"),
        ("Periodic Curve{2} = {-4};\n", {"MshFileVersion": 2.2, "Binary": 1}, "not made periodic"),
    ],
)
def test_gmsh_notes(tmp_path, extra, options, note):
    mesh = read_mesh(exported(tmp_path, PLATE + extra, **options))
    assert_is_plate(mesh)
    assert noted(mesh, note)
    assert len(mesh.notes) == 1


def test_a_body_that_is_meshed_too(tmp_path):
    mesh = read_mesh(exported(tmp_path, PLATE + DISC + 'Physical Surface("Steel", 2) = {2};\n'))
    assert noted(mesh, r"regions Fluid \(1\), Steel \(2\), and all are taken as fluid")
    assert noted(mesh, r"inside the fluid.*all of Body \(3\)")


def test_gmshs_warnings_reach_the_user(tmp_path):
    mesh = read_mesh(saved(tmp_path / "a.geo", PLATE.replace("{5, -6}", "{5, -6, 77}")))
    assert noted(mesh, "gmsh warns.*unknown curve 77")


def test_one_file_of_a_split_mesh_is_refused(tmp_path):
    exported(tmp_path, PLATE, NbPartitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(InputError, match="only some of the mesh's partitions"):
        read_mesh(tmp_path / "plate_1.msh")


@pytest.mark.parametrize(
    ("name", "text", "sides", "note"),
    [
        ("a.msh", SQUARE_MSH + "$NodeData\n$EndNodeData\n", {1: 1}, r"not used: \$NodeData"),
        ("a.xdmf", xdmf(xdmf_grid("Triangle", "2 1 0 0 2 3", "4 5")), {}, "regions 4, 5"),
        ("a.xdmf", xdmf(xdmf_grid("PolyLine", "0 1 1 2", "-2 1")), {1: 1}, "negative tags -2"),
        ("a.xdmf", xdmf(xdmf_grid("PolyLine", "0 1", "0")), {}, "Mesh.SaveAll"),
        ("a.xdmf", xdmf(xdmf_grid("PolyLine", "0 1", "1.5")), {}, "carry no whole numbers"),
        ("a.xdmf", xdmf(xdmf_grid("PolyLine", "0 1", "1", centre="Edge")), {}, "attribute 'f'"),
        ("a.xdmf", xdmf(xdmf_grid("Triangle", "0 1 2", "$0 + $1")), {}, "attribute 'f'"),
        ("a.xdmf", xdmf(series("1"), series("1")), {1: 1}, "several grids use the edge tags 1"),
        ("a.xdmf", xdmf(series("1", "2"), series("3")), {1: 1, 3: 1}, "steps after the first"),
        ("a.xml", DOLFIN.replace("MORE", collection(2, 1, 2)), {}, "regions 1, 2"),
        ("a.xml", DOLFIN.replace("MORE", '<data><array name="bc"/></data>'), {}, "<data> 'bc'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_notes(tmp_path, name, text, sides, note):
    mesh = read_mesh(saved(tmp_path / name, text))
    assert (area(mesh), lengths(mesh)) == (pytest.approx(1), pytest.approx(sides))
    assert noted(mesh, note)


def test_tags_that_are_passed_over(tmp_path):
    path = saved(tmp_path / "a.xdmf", xdmf(xdmf_grid("PolyLine", "0 1", "1")))
    companion = saved(tmp_path / "a_facets.xdmf", xdmf(xdmf_grid("PolyLine", "1 2", "2")))
    own, replaced = read_mesh(path), read_mesh(path, tags=companion)
    assert (list(lengths(own)), list(lengths(replaced))) == ([1], [2])
    assert noted(own, r"those of a_facets\.xdmf are not read")
    assert noted(replaced, r"a_facets\.xdmf replace those of a\.xdmf: 1")


ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.xdmf", xdmf(xdmf_grid("Triangle", "0 1 3")), "several meshes: the grid 'Triangle'"),
        ("a.xdmf", xdmf(xdmf_grid("Triangle", "0 1 2", points="1 0 2 0 1 1")), "several meshes"),
        ("a.xdmf", xdmf(xdmf_grid("PolyLine", "0 1.5", "1")), "not a whole number"),
        ("a.xdmf", xdmf(xdmf_grid("Mixed", "2 3 0 1 2")), "lines of several edges"),
        ("a.xdmf", xdmf(xdmf_grid("Polygon", "0 1 2")), "cells of type 'polygon'"),
        ("a.xml", DOLFIN.replace("MORE", collection(1, 1) * 2), "several sets of tags"),
        ("a.xml", DOLFIN.replace("MORE", collection(1, 1, 1.5)), "the tag 1.5"),
        ("a.xml", DOLFIN.replace("MORE", "</mesh><mesh>"), "several meshes"),
        ("a.xml", DOLFIN.replace('size="2"', 'size="20000000000"'), "lists 2 cells where"),
        (
            "a.xml",
            f'<!DOCTYPE a [<!ENTITY e0 "{"1 " * 500}">{ENTITIES}]><a>&e10;</a>',
            "entities expand",
        ),
        ("a.msh", SQUARE_MSH.replace("$Nodes\n4", "$Nodes\n4000000000000"), "shorter than"),
        ("a.msh", "$Comments\n$EndComments\n" * 100, "not a gmsh mesh"),
        ("a.msh", "\0" * 1000, "starts with zero bytes"),
        ("a.cas.h5", "HDF", "legacy .cas"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(saved(tmp_path / name, text))


@pytest.mark.parametrize("function", [read_mesh, mesh_sources])
def test_oversized_files(tmp_path, function):
    (tmp_path / "bomb.xml.gz").write_bytes(gzip.compress(b"0" * 2**20) * 10_000)
    with pytest.raises(InputError, match="unpacks to far more"):
        function(tmp_path / "bomb.xml.gz")
    with (tmp_path / "sparse.msh").open("wb") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(InputError, match="reaches 3 GB"):
        function(tmp_path / "sparse.msh")


def test_an_hdf5_array_that_is_only_promised(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as store:
        store.create_dataset("cells", (10**9, 3), "i8", chunks=True)
    text = xdmf().replace("<DataItem>0 1 2 0 2 3", '<DataItem Format="HDF">a.h5:/cells')
    with pytest.raises(InputError, match="claims far more numbers"):
        read_mesh(saved(tmp_path / "a.xdmf", text))
