import numpy as np
import openpyxl
import pytest

from rheoforge.errors import InputError
from rheoforge.measured.reading import read_curve

RATE = [0.01, 0.1, 1.0, 10.0, 100.0, 2000.0]
STRESS = [1.25, 3.5, 12.75, 48.1, 210.5, 1234.5]


def table(header, row="{r},{s}", comma=False):
    rows = [
        row.format(i=i, r=r, s=s, v=s / r, mv=1e3 * s / r, ks=s / 1e3, dyn=10 * s, rm=60 * r)
        for i, (r, s) in enumerate(zip(RATE, STRESS, strict=True), 1)
    ]
    body = "\n".join(rows)
    return f"{header}\n{body.replace('.', ',') if comma else body}\n"


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **options):
        path = tmp_path / "curve.csv"
        path.write_bytes(content.encode(encoding))
        return read_curve(path, **options)

    return read


def assert_is_the_curve(curve):
    np.testing.assert_allclose(curve.rate, RATE, rtol=1e-13)
    np.testing.assert_allclose(curve.stress, STRESS, rtol=1e-13)


@pytest.mark.parametrize(
    "content",
    [
        table("Shear rate (1/s),Shear stress (Pa)"),
        table("stress,shear_rate", "{s},{r}"),
        table("gdot,eta", "{r},{v}"),
        table("γ̇ [s⁻¹];τ [kPa]", "{r};{ks}", comma=True),
        table("Melt, 190 °C\n\nShear Rate\tViscosity\n[1/s]\t[mPa·s]", "{r}\t{mv}", comma=True),
        table("Shear rate;Viscosity\n1/s;cP", "{r};{mv}"),
        table("shear_rate_1_s,viscosity_mPa_s", "{r},{mv}"),
        table("Shear rate / s^-1,Viscosity / mPa.s", "{r},{mv}"),
        table("Shear rate in 1/min,Viscosity in mPas", "{rm},{mv}"),
        table("Shear rate (1/s),Viscosity (25 °C) (mPa s)", "{r},{mv}"),
        table("Messpkt.;Scherrate;Schubspannung\n;[1/s];[Pa]", "{i};{r};{s}", comma=True),
        table("Viscosity (cP),Shear Stress (D/cm²),Shear Rate (1/sec)", "{mv},{dyn},{r}"),
        table("Stress (Pa),Viscosity (Pa s)", "{s},{v}"),
        table("Normal stress,Shear rate,Stress,Stress error", "7,{r},{s},0.1"),
        table("# shear rate [1/s] viscosity [mPa s]", "{r} {mv}"),
        table("Shear rate    Viscosity\n1/s    mPa s", "{r}   {mv}", comma=True),
        table('"Shear rate","Stress"', '"{r}", "{s}"'),
        table("rate,stress", "-{r},-{s}"),
        table("sep=;\nrate;stress", "{r};{s};").replace("1234.5", "1,234.5") + ";;\n",
        table("rate;stress", "{r};{s}", comma=True).replace("1234,5", "1.234,5"),
        table("No,rate,stress", "{i},{r},{s}") + "Mean,351.85,251.8\n",
        table("Shear rate vs viscosity, sample A\nrate,stress").replace("\n", "\r"),
    ],
)
def test_one_table_saved_in_many_ways(read, content):
    curve = read(content)
    assert_is_the_curve(curve)
    assert not curve.warnings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "utf-8", "cp1252"])
def test_encodings(read, encoding):
    curve = read(table("Shear rate\tViscosité\n[1/s]\t[mPa·s]", "{r}\t{mv}"), encoding)
    assert_is_the_curve(curve)
    assert curve.in_si
    assert "in mPa·s, converted to Pa s" in curve.notes[1]


def test_a_short_utf_8_file_keeps_its_greek_letters(read):
    assert read("γ;η [μPa s]\n1;2\n").viscosity == pytest.approx([2e-6])


def test_a_byte_that_windows_1252_does_not_define(read):
    content = table("Düse \x81\nShear rate\tViscosité\n[1/s]\t[mPa·s]", "{r}\t{mv}")
    assert_is_the_curve(read(content, "latin-1"))
    micro = read("x \x81\nrate;viscosity [µPa s]\n1;2\n", "latin-1")
    assert micro.viscosity == pytest.approx([2e-6])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_needs_its_mark(read, encoding):
    content = table("Shear rate,Viscosité", "{r},{v}")
    assert_is_the_curve(read("\ufeff" + content, encoding))
    with pytest.raises(InputError, match="binary file, or UTF-16 with no mark; save"):
        read(content, encoding)


def test_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "A", 3, 4])
    sheet = book.create_sheet("Sweep")
    for row in [["Shear rate", "Stress"], ["1/s", "Pa"], *zip(RATE, STRESS, strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert_is_the_curve(read_curve(tmp_path / "book.xlsx"))
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "book.xlsx").read_bytes()[:900])
    with pytest.raises(InputError, match="cut.xlsx: is not a readable"):
        read_curve(tmp_path / "cut.xlsx")


@pytest.mark.parametrize(
    ("content", "cause", "options"),
    [
        (table("a,b"), r"\(a, b\) lack", {"columns": "rate,stress"}),
        (table("", "{i} {mv} {r}"), "no names", {"columns": "rate=3,viscosity[cP]=2"}),
        (table("rate,stress,viscosity", "{r},{s},{mv}"), "0.001 times", {"columns": "rate,stress"}),
        (
            table("RATE,VISCOSITY (MPA.S)", "{r},{mv}"),
            "milli- or mega",
            {"columns": "rate,viscosity[mPa s]"},
        ),
        (table("rate,stress (kg/m3)"), "not a known unit", {"columns": "rate,stress[Pa]"}),
        (table("Speed,Apparent\n1/s,mPa s", "{r},{mv}"), "lack", {"columns": "rate,viscosity"}),
    ],
)
def test_an_ambiguous_file_says_why_and_an_option_settles_it(read, content, cause, options):
    with pytest.raises(InputError, match=cause):
        read(content)
    assert_is_the_curve(read(content, **options))


def test_a_comma_that_may_group_thousands(read):
    content = "rate\tviscosity\n1\t12,500\n10\t8,300\n100\t2,100\n"
    with pytest.raises(InputError, match="line 2: '12,500' may be 12500 or 12.5"):
        read(content)
    assert read(content, decimal=",").viscosity[0] == 12.5
    assert read(content, decimal=".").viscosity[0] == 12500


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("rate,stress\n", "no rows of numbers"),
        ("rate\n1\n2\n", "at least 2 columns"),
        (table("rate,stress", "{r},"), "holds no values"),
        (table("rate,stress", comma=True), "4 values under 2 names"),
        (table("rate (rpm),stress"), "not a known unit"),
        (table("log rate,log stress"), "holds logarithms"),
        (table("rate,Complex viscosity"), "lack"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_rows_that_are_left_out_are_named(read):
    curve = read(table("rate,stress") + "0,5\nn/a,3\noverload,overload\n3000,1500\n")
    assert curve.rate[-1] == 3000
    assert "left out 3 of 10 rows" in curve.warnings[0]
    assert "line 8, 9, 10" in curve.warnings[0]


def test_several_curves_are_listed_and_picked(read):
    stacked = table("Up\nrate,stress", "{r},{dyn}") + table("Down")
    with pytest.raises(InputError, match=r"2 flow curves(.|\n)*1  Up(.|\n)*2  Down"):
        read(stacked)
    assert_is_the_curve(read(stacked, curve=2))
    assert_is_the_curve(read(stacked, curve="down"))
    assert len(read(stacked, curve="1,2").rate) == 12
    with pytest.raises(InputError, match="names none"):
        read(stacked, curve=3)
    shared_rate = table("rate,Stress 20C,Stress 40C", "{r},{dyn},{s}")
    assert_is_the_curve(read(shared_rate, curve="40C"))
    side_by_side = table("A,,B,\nrate,stress,rate,viscosity", "{rm},{s},{r},{v}")
    assert_is_the_curve(read(side_by_side, curve="B"))


@pytest.mark.parametrize(
    ("name", "options", "points", "first"),
    [
        ("ec_shear_viscosity_07-00.csv", {}, 43, (0.1, 0.419)),
        ("emulsion_0.80.csv", {}, 30, (0.0015824, 23.69396)),
        ("rotation_cnf1_data.csv", {}, 12, (0.1, 734.8)),
        ("Flow_curve_example.xls", {"curve": 1}, 41, (0.00998318, 0.00587963)),
        ("Flow_curve_example.xls", {"curve": 2}, 41, (100, 0.785576)),
        ("sample_AntonPaar.csv", {"curve": 1}, 51, (300, 70.072)),
        ("sample_AntonPaar.csv", {"curve": 2}, 51, (0.00609, 15.343)),
        ("sample_Trios_1.txt", {"curve": 1}, 47, (1000.01, 95.885)),
        ("sample_Trios_1.txt", {"curve": "sweep - 4"}, 61, (1.10439e-3, 0.232331)),
        ("Fig2_Dinkgreve2015.csv", {"curve": 1, "columns": "rate,stress"}, 21, (0.01, 45.86715)),
        (
            "Fig2_Dinkgreve2015.csv",
            {"curve": "0.65", "columns": "rate,stress"},
            20,
            (0.0101929, 0.2024497),
        ),
    ],
)
def test_real_exports(shared, name, options, points, first):
    curve = read_curve(shared / "data/rheometer" / name, **options)
    assert len(curve.rate) == points
    assert (curve.rate[0], curve.stress[0]) == pytest.approx(first, rel=1e-5)


@pytest.mark.parametrize("name", ["sample_AntonPaar.csv", "sample_Trios_1.txt"])
def test_holds_and_oscillations_are_not_offered(shared, name):
    with pytest.raises(InputError, match="holds 2 flow curves"):
        read_curve(shared / "data/rheometer" / name)
