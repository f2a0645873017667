import contextlib
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_measures import area, lengths
from mesh_samples import (
    CUBE,
    CURVES,
    HALVES,
    PLATE,
    SHAPE,
    SQUARE,
    assert_is_plate,
    exported,
    msh_text,
    noted,
    saved,
)
from mesh_writers import (
    write_all_formats,
    write_dolfin_xml,
    write_dolfinx_xdmf,
    write_meshio_xdmf,
)

from stillwake.core.runtime.errors import InputError
from stillwake.mesh.built_in.catalogue import build_geometry
from stillwake.mesh.files import mesh_sources, read_mesh
from stillwake.mesh.triangulation import Triangulation

EXAMPLES = Path(__file__).parents[3] / "examples"
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def dfg():
    return build_geometry("dfg", 0)


@pytest.fixture(scope="module")
def formats(dfg, tmp_path_factory):
    return write_all_formats(dfg, tmp_path_factory.mktemp("formats"))


def test_every_format_gives_the_same_domain(dfg, formats):
    for key, path in formats.items():
        mesh = read_mesh(path)
        error = abs(2.2 * 0.41 - area(mesh) - np.pi * 0.05**2) / (np.pi * 0.05**2)
        assert (1e-3 < error < 3e-2) if key.endswith("-linear") else error < 1e-4, key
        expected = {1: 0.41, 2: 0.41, 3: 4.4, 4: np.pi * 0.1}
        assert lengths(mesh) == pytest.approx(expected, rel=1e-2), key
        assert (mesh.points.shape, mesh.cells.shape) == (dfg.points.shape, dfg.cells.shape), key
        assert not mesh.points[mesh.groups[0].facets, 0].any(), key
        assert all("beside the mesh, gives the groups" in note for note in mesh.notes), key


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    ("extra", "options"),
    [
        ("Physical Surface(8) = {1}; Physical Point(9) = {5};\n", {"MshFileVersion": 2.2}),
        ("Physical Surface(8) = {1}; Physical Point(9) = {5};\n", {}),
        ("Plane Surface(2) = {2};\n", {"SaveAll": 1}),
        ("Reverse Surface{1};\n", {"SaveParametric": 1}),
        ("", {"SaveParametric": 1, "MshFileVersion": 2.2}),
        ("", {"NbPartitions": 3}),
        ("", {"NbPartitions": 3, "MshFileVersion": 2.2}),
    ],
)
def test_msh_as_gmsh_saves_it(tmp_path, extra, options, binary):
    assert_is_plate(read_mesh(exported(tmp_path, PLATE + extra, Binary=binary, **options)))


def test_msh_22_saved_with_all_elements_has_no_tags(tmp_path):
    path = exported(tmp_path, PLATE, MshFileVersion=2.2, SaveAll=1)
    mesh = read_mesh(path)
    assert_is_plate(mesh, tagged=False)
    assert noted(mesh, r"Entrée libre, Body have no edges.*Mesh\.SaveAll")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_msh_saved_by_an_editor(tmp_path, encoding):
    text = exported(tmp_path, PLATE).read_text("utf-8").replace("\n", "\r\n")
    assert_is_plate(read_mesh(saved(tmp_path / "PLATE.MSH", text, encoding)))


@pytest.mark.parametrize("start", ["", "$MeshFormat\n", "// $MeshFormat\n"])
def test_msh_is_never_run(tmp_path, start):
    script = start + f'Printf("ran") > "{tmp_path / "ran"}";\n' + PLATE
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read_mesh(saved(tmp_path / "script.msh", script))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("script", "encoding", "tagged"),
    [
        (SHAPE + "Mesh.MinimumLineNodes = 20;\n", "utf-8", False),
        (SHAPE + CURVES + "// no last line end", "utf-8-sig", True),
        (PLATE.replace("\n", "\r\n"), "utf-16", True),
        (PLATE + 'Mesh 2;\nSave "plate.msh";\nExit;\n', "utf-8", True),
        (PLATE + "Plane Surface(2) = {2};\nMesh.ElementOrder = 3;\nMesh 2;\n", "utf-8", True),
    ],
)
def test_geo(tmp_path, script, encoding, tagged):
    assert_is_plate(read_mesh(saved(tmp_path / "plate.geo", script, encoding)), tagged)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_geo_with_includes(tmp_path, encoding):
    shape = saved(tmp_path / "my parts" / "shape.geo", SHAPE, encoding)
    curves = saved(shape.with_name("curves.geo"), 'Merge "shape.geo";\n' + CURVES, encoding)
    main = saved(tmp_path / "main.geo", '// Include "old.geo";\nInclude "my parts/curves.geo";\n')
    assert_is_plate(read_mesh(main))
    assert mesh_sources(main) == [main, curves, shape]


def test_geo_with_a_comment_in_another_encoding(tmp_path):
    path = tmp_path / "plate.geo"
    path.write_bytes("// 30°\n".encode("cp1252") + PLATE.encode())
    assert_is_plate(read_mesh(path))


def test_geo_with_saved_model_options(tmp_path):
    path = saved(tmp_path / "plate.geo", PLATE, "utf-16")
    options = saved(tmp_path / "plate.geo.opt", "Mesh.MeshSizeFactor = 0.5;\n")
    assert len(read_mesh(path).groups[0].facets) == 16
    assert mesh_sources(path) == [path, options]


def test_geo_that_merges_a_mesh(tmp_path):
    msh = exported(tmp_path, PLATE)
    main = saved(tmp_path / "main.geo", 'Merge StrCat(CurrentDirectory, "plate.msh");\r\n')
    assert_is_plate(read_mesh(main))
    assert mesh_sources(main) == [main, msh]


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (PLATE.replace("h = 0.25", "h = = 1").replace("\n", "\r\n"), r"bad\.geo', line 2.*syntax"),
        (CUBE.replace("Min = 1", "Max = 1e-3"), "more than 20,000,000 cells"),
        (
            CUBE + "Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{1};\n",
            "tetrahedra",
        ),
        (PLATE.replace("h = 0.25", "h = 0.25e-6"), "more than 20,000,000 cells"),
        ("Point(1) = {0, 0, 0};\n", "no triangles"),
        ('\nInclude "lost.geo";\n', r"Unable to open.*lost\.geo"),
    ],
)
def test_bad_geo(tmp_path, script, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(saved(tmp_path / "bad.geo", script))


@pytest.mark.parametrize(
    ("script", "options", "cause"),
    [
        (SHAPE + CURVES, {}, "Physical Surface is probably missing"),
        (PLATE, {"MshFileVersion": 4.0}, "4.1 or 2.2"),
        (PLATE, {"MshFileVersion": 1.0}, "format 1. Save"),
        (CUBE, {"dimension": 3, "suffix": ".mesh"}, "is 3D"),
        (CUBE, {"dimension": 3, "suffix": ".su2"}, "is 3D"),
        (CUBE, {"dimension": 3, "ElementOrder": 3}, "order 1 or 2"),
        (PLATE + "Rotate {{1, 0, 0}, {0, 0, 0}, 0.1} { Surface{1}; }\n", {}, "surface in 3D"),
    ],
)
def test_bad_export(tmp_path, script, options, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(exported(tmp_path, script, **options))


@pytest.mark.parametrize(
    ("extra_points", "elements", "cause"),
    [
        ([(2, 0, 0)], [*HALVES, (2, 1, 2, 5)], r"\(1, 0\) is degenerate"),
        ([(1, 1, 0)], [(2, 1, 2, 3), (2, 1, 5, 4)], r"duplicate nodes crack the mesh at \(1, 1\)"),
        ([(0.3, 0.3, 0)], [(2, 1, 2, 3), (2, 1, 5, 4), (2, 5, 3, 4)], "hanging node"),
        ([], [*HALVES, (2, 1, 2, 4)], "overlap"),
        ([(5, 0, 0), (6, 0, 0), (5, 1, 0)], [*HALVES, (2, 5, 6, 7)], "2 separate pieces"),
        ([(0.5, 0.6, 0), (1, 0.5, 0), (0.5, 0.5, 0)], [(9, 1, 2, 3, 5, 6, 7)], "inverted"),
        ([], [(2, 1, 2, 9)], "node that is not listed"),
        ([("nan", 0, 0)], [(2, 1, 2, 5)], "not a finite number"),
    ],
)
def test_bad_cells(tmp_path, extra_points, elements, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(saved(tmp_path / "bad.msh", msh_text(SQUARE + extra_points, elements)))


@pytest.mark.parametrize(
    ("kind", "nodes", "cause"),
    [
        ("tetra", 4, "no volume"),
        ("line", 2, "no triangles"),
    ],
)
def test_bad_xdmf(tmp_path, kind, nodes, cause):
    path = tmp_path / "bad.xdmf"
    meshio.Mesh(np.array(SQUARE, float), {kind: [list(range(nodes))]}).write(path)
    with pytest.raises(InputError, match=cause):
        read_mesh(path)


@pytest.mark.parametrize("function", [read_mesh, mesh_sources])
def test_unusable_files(tmp_path, function):
    for suffix in (".geo", ".msh", ".mesh", ".su2", ".cas.gz", ".xdmf", ".xml", ".xml.gz"):
        with pytest.raises(InputError, match="does not exist"):
            function(tmp_path / f"lost{suffix}")
        with pytest.raises(InputError, match="is empty"):
            function(saved(tmp_path / f"blank{suffix}", ""))
    with pytest.raises(InputError, match=r"'\.stl'.*\.msh"):
        function(saved(tmp_path / "body.stl", "solid"))


def test_xdmf_sources_and_missing_data(dfg, tmp_path):
    path = write_meshio_xdmf(dfg, tmp_path / "dfg.xdmf")
    names = [source.name for source in mesh_sources(path)]
    assert names == ["dfg.xdmf", "dfg.h5", "dfg_facets.xdmf", "dfg_facets.h5"]
    (tmp_path / "dfg_facets.h5").write_bytes(b"damaged")
    with pytest.raises(InputError, match=r"dfg_facets\.xdmf.*damaged"):
        read_mesh(path)
    (tmp_path / "dfg.h5").unlink()
    with pytest.raises(InputError, match=r"dfg\.h5 is missing"):
        read_mesh(path)


@pytest.mark.parametrize("data_format", ["XML", "Binary"])
def test_xdmf_without_hdf5(dfg, tmp_path, data_format):
    mesh = read_mesh(write_meshio_xdmf(dfg, tmp_path / "dfg.xdmf", data_format))
    assert lengths(mesh) == pytest.approx(lengths(dfg))


def test_tag_file_by_name(dfg, tmp_path):
    tags = tmp_path / "marks.xdmf"
    path = write_dolfinx_xdmf(dfg, tmp_path / "dfg.xdmf", tags_path=tags)
    assert read_mesh(path).groups == ()
    assert lengths(read_mesh(path, tags=tags)) == pytest.approx(lengths(dfg))
    assert tags.with_suffix(".h5") in mesh_sources(path, tags=tags)
    with pytest.raises(InputError, match="tags no edges"):
        read_mesh(path, tags=path)
    for name in ("dfg_mf.xdmf", "dfg_facets.xdmf"):
        saved(tmp_path / name, tags.read_text())
    with pytest.raises(InputError, match="could each hold its tags"):
        read_mesh(path)


def test_tags_of_another_mesh(dfg, formats, tmp_path):
    moved = Triangulation(dfg.points + 0.01, dfg.cells, dfg.groups)
    with pytest.raises(InputError, match="not an edge of the mesh"):
        read_mesh(write_dolfin_xml(moved, tmp_path / "a.xml"), tags=formats["msh41-text"])
    write_dolfin_xml(build_geometry("channel", 0), tmp_path / "b.xml", "sorted")
    with pytest.raises(InputError, match="another mesh"):
        read_mesh(tmp_path / "a.xml", tags=tmp_path / "b_facet_region.xml")


@quick
@given(
    tags=st.lists(st.integers(1, 10**9), min_size=5, max_size=5, unique=True),
    halves=st.tuples(st.permutations([0, 1, 2]), st.permutations([0, 2, 3])),
    scale=st.floats(1e-6, 1e6),
)
def test_numbering_orientation_and_units_do_not_matter(tmp_path_factory, tags, halves, scale):
    points = (scale * (np.array([*SQUARE, (7, 7, 7)]) + 3)).tolist()
    elements = [(1, tags[1], tags[0]), *((2, *(tags[i] for i in half)) for half in halves)]
    path = tmp_path_factory.getbasetemp() / "square.msh"
    mesh = read_mesh(saved(path, msh_text(points, elements, tags)))
    assert len(mesh.points) == 9
    assert area(mesh) / scale**2 == pytest.approx(1)
    assert lengths(mesh) == pytest.approx({1: scale})


@settings(quick, max_examples=200)
@given(data=st.data())
def test_damage_gives_a_mesh_or_a_message(formats, data):
    source = formats[data.draw(st.sampled_from(sorted(formats)))]
    content = source.read_bytes()
    start = data.draw(st.integers(0, len(content) - 1))
    end = start + data.draw(st.sampled_from([1, 8, len(content)]))
    path = source.with_name("damaged" + "".join(source.suffixes))
    path.write_bytes(content[:start] + data.draw(st.binary(max_size=8)) + content[end:])
    with contextlib.suppress(InputError):
        assert area(read_mesh(path)) > 0


@pytest.mark.parametrize(
    ("name", "expected_area", "expected_lengths", "unknowns"),
    [
        (
            "pinball",
            26 * 12 - 3 * np.pi / 4,
            {
                "Inlet": 12,
                "Outlet": 12,
                "Sides": 52,
                "Front": np.pi,
                "Upper": np.pi,
                "Lower": np.pi,
            },
            14_000,
        ),
        ("cavity", 2.85, {"Inlet": 0.5, "Outlet": 0.5, "Slip": 5.25, "Wall": 4.15}, 50_000),
    ],
)
def test_examples(name, expected_area, expected_lengths, unknowns):
    mesh = read_mesh(EXAMPLES / f"{name}.geo")
    by_number = lengths(mesh)
    assert area(mesh) == pytest.approx(expected_area)
    assert {g.name: by_number[g.number] for g in mesh.groups} == pytest.approx(
        expected_lengths, 1e-5
    )
    assert 2 * len(mesh.points) == pytest.approx(unknowns, rel=0.1)
