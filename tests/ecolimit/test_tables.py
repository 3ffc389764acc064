import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecolimit as el
from ecolimit.files.numerals import read_number
from ecolimit.files.tables import read_table

CLEAN = "species,mass,height\nÉrodium,1250.5,0.25\nPlantago,3.5,NA\n"


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["Field season"], [], ["species", "mass", "height"], ["Érodium", 1250.5, 0.25], ["Plantago", "3.5"]):
        sheet.append(row)
    book.save(content)
    return content.getvalue()


SAVINGS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "xlsx": workbook(),
    "bare returns": CLEAN.replace("\n", "\r").rstrip(),
    "windows": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "titled": "Plants, 2012; final\n,,\n" + CLEAN.replace("\nP", "\n\n,,\nP") + ",,\n",
    "headings": CLEAN.replace("species,mass", " SPECIES , Mass"),
    "write.csv": '"","species","mass","height"\n"1","Érodium",1250.5,0.25\n"2","Plantago",3.5,NA\n',
    "write.table": '"species" "mass" "height"\n"1" "Érodium" 1250.5 0.25\n"2" "Plantago" 3.5 NA\n',
    "trailing separators": CLEAN.replace("\n", ",\n"),
}


def read(tmp_path, content):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(tmp_path / "table", "rates", ["species", "mass", "height"])
    return table.texts(table.column("species")), *(table.numbers(table.column(name)) for name in ("mass", "height"))


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_saving_reads_like_the_clean_file(tmp_path, saving):
    np.testing.assert_equal(read(tmp_path, SAVINGS[saving]), (["Érodium", "Plantago"], [1250.5, 3.5], [0.25, np.nan]))


def test_a_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(el.InputWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.encode("cp1252"))[0][0] == "Érodium"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of data"),
        (CLEAN.replace("mass", "mas"), "no column 'mass'. Did you mean 'mas'"),
        (CLEAN.replace("3.5", "3,5"), "line 3 has 4 cells under 3 headings"),
        ("species,mass,height\na,1,5,2\nb,2,5,3\n", "line 2 has 4 cells"),
        (CLEAN.replace("3.5", "heavy"), "line 3, column 'mass': 'heavy' is not a finite number"),
        ("species;mass;height\na;1,250;2\n", "decimal mark or a thousands mark"),
        ("species,mass,mass,height\na,1,2,3\n", "2 columns called 'mass'"),
        (b"\x89PNG\r\n\x1a\n\0\0", "is not text"),
        (CLEAN.replace("Plantago", "Éé").encode() + b"\xe9,1,2", "UTF-8 except on line 4"),
        (workbook()[:200], "not a workbook"),
    ],
)
def test_what_cannot_be_read_gets_its_cause(tmp_path, content, message):
    with pytest.raises(el.InputError, match=message):
        read(tmp_path, content)


@given(st.floats(-1e15, 1e15), st.sampled_from(["{!r}", "{:,.4f}", "{:.6E}"]), st.booleans())
def test_numbers_come_back_in_either_convention(value, layout, commas):
    text = layout.format(value)
    written = text.translate(str.maketrans(".,", ",.")) if commas else text
    assert read_number(written, {"," if commas else "."}) == float(text.replace(",", ""))


@pytest.mark.filterwarnings("ignore::ibm.model.errors.InputWarning")
@given(
    st.binary(max_size=40)
    | st.text('ab1.,;"\t\n #', max_size=40).map(lambda rest: f"species,mass,height\n{rest}".encode())
)
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path, content):
    try:
        names, mass, _ = read(tmp_path, content)
        assert len(names) == mass.size > 0
    except el.InputError as error:
        assert error.field == "rates"


RATES = "species,lambda,s,g\nA,100,0.5,0.1\nB,200,0.4,0.2\nC,300,0.3,0.3\n"
ALPHA = ",C,A,B\nb,0.6,0.4,0.5\nA,NA,0.1,0.2\nC,0.9,0.7,0.8\n"


@pytest.fixture
def tables(tmp_path):
    (tmp_path / "rates.csv").write_text(RATES)
    (tmp_path / "alpha.csv").write_text(ALPHA)
    return tmp_path / "rates.csv", tmp_path / "alpha.csv"


def test_plants_are_matched_by_name(tables):
    model = el.import_plants(*tables, species="b, A")
    assert [(s.name, s.fecundity, s.germination, s.seed_survival) for s in model.species] == [
        ("B", 200, 0.2, 0.4),
        ("A", 100, 0.1, 0.5),
    ]
    assert model.competition.strength == ((0.5, 0.4), (0.2, 0.1))
    assert el.solve(model).abundance.values[0, 0].tolist() == [100, 100]
    assert el.import_plants(*(pd.read_csv(path, index_col=0) for path in tables), species=["B", "A"]) == model


def test_the_column_of_names_may_come_last(tables):
    first = el.import_plants(*tables, fill="zero")
    tables[1].write_text("\n".join(",".join(line.split(",")[::-1]) for line in ALPHA.splitlines()))
    assert el.import_plants(*tables, fill="zero") == first


def test_a_missing_coefficient_is_refused_by_pair(tables):
    with pytest.raises(el.InputError, match=r"NA for the effect of C on A \(row A, column C\).*--fill"):
        el.import_plants(*tables)


@pytest.mark.parametrize(("fill", "value"), [("mean", 0.2), ("zero", 0), ("0.05", 0.05), (0.3, 0.3), ("keep", "NA")])
def test_a_missing_coefficient_is_filled_on_request(tables, fill, value):
    model = el.import_plants(*tables, species="A,C", fill=fill)
    assert model.competition.strength[0] == (0.1, value)
    assert ("not measured: the effect of C on A" in model.description) == (fill != "keep")


def test_a_row_of_totals_is_no_species(tmp_path):
    (tmp_path / "a.csv").write_text("species,mean\nPoa\xa0annua,1\nBromus,2\nTotal,3\n", encoding="utf-8")
    with pytest.warns(el.InputWarning, match="line 4 is a total"):
        assert list(el.analyse(tmp_path / "a.csv").species) == ["Poa annua", "Bromus"]


def test_sweep_points_may_carry_remarks_but_no_misspelt_parameter():
    with pytest.warns(el.InputWarning, match="'Remarks'"):
        assert el.sweep("logistic-selection", points={"a": [0.2], "Remarks": ["run 1"]}, limit="moments").a == 0.2
    with pytest.raises(el.InputError, match="neither a parameter"):
        el.sweep("logistic-selection", points={"a": [0.2], "cc": [0.1]}, limit="moments")
