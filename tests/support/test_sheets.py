import csv
import io

import numpy as np
import pytest

from mfrl.support.sheets import Column, Sheet
from mfrl.support.spellings import Names


def read(tmp_path, text, names=("well", "ill")):
    (path := tmp_path / "agents.csv").write_bytes(text.encode())
    return Sheet(path, [{"state": Names(names)}], "name it", optional=["note"], bare=True)


def cells(sheet, title="state"):
    values, codes = sheet.columns[title]
    return [values[code] for code in codes]


@pytest.mark.parametrize("seed", range(12))
def test_what_the_csv_module_writes_is_read_and_extended(tmp_path, seed):
    rng, separator, text = np.random.default_rng(seed), ",;\t|"[seed % 4], io.StringIO()
    letters = [*'ab,;|\t"', *("\n", "\r\n") * (seed % 2)]
    order = rng.permutation(3)
    rows = [["id", "state", "note"]]
    rows += [
        [str(i), str(rng.choice(["well", "ill"])), "x" + "".join(rng.choice(letters, rng.integers(6)))]
        for i in range(600)
    ]
    written = [[row[i] for i in order] for row in rows]
    csv.writer(text, delimiter=separator, quoting=int(seed % 3 == 0)).writerows(written)
    sheet = read(tmp_path, text.getvalue())
    assert [*zip(cells(sheet), cells(sheet, "note"), strict=True)] == [tuple(row[1:]) for row in rows[1:]]
    extended = sheet.with_columns({"action": Column(["a;b"], np.zeros(600, int))}).decode()
    found = list(csv.reader(io.StringIO(extended, newline=""), delimiter=separator))
    assert found == [[*row, "a;b" if i else "action"] for i, row in enumerate(written)]


@pytest.mark.parametrize(
    "text",
    [
        'id,state,note\n1,well,"\n2,ill,x\n3,ill,"\n4,well,\n',
        'id,state,note\n1,well,"\n2,il,"\n',
        'id,state,note\n1,well,"so she said\n2,ill,a pipe of 5"\n',
        'id,state,note\n1,well,"so she said\n2,ill,a 5" pipe\n',
        'id,state,note\n1,well,"so she said\n2,ill,"and he"\n',
        'id;note;state\n1;";well\n2;";ill\n',
        'note,state\r"a,well\rb,ill\rc",ill\r',
        'state,note\nwell,"\n' + "ill,\n" * 1000 + 'ill,"\n',
    ],
    ids=range(8),
)
def test_lone_quotes_swallow_no_row(tmp_path, text):
    with pytest.raises(ValueError, match="line 2: a quote is left open"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        'id,state,note\n1,well,5" pipe\n2,ill,"Big" Joe\n',
        'id,note,state\n1,"a\nb, c",well\n2,,ill\n',
        'state,note\nwell,"was\nill"\nill,\n',
        'id,state,note\n1,well,"a\nb, c, d"\n2,ill,\n',
        "id,state,\n1,well,State\n2,ill,\n",
        "id,state,,\n1,well,,\n2,ill,State,Ohio\n",
        "id;state\n1;well\nx,State,y,z;ill\n",
        "State,Ohio,2026,May\nid,state\n1,well\n2,ill\n",
        "State,Ohio,\nstate,id,note\nwell,1,\nill,2,\n",
        '"Patients\n"Their\nnumber",state\n1,well\n2,ill\n',
        "id,state\n1,well\nid,state\n2,ill\n",
        "well\n\nill",
        f"state,note\nwell,{'x' * 200_000}\nill,\n",
        'state,note\nwell,"' + 'a ""line""\n' * 20_000 + '"\nill,\n',
    ],
    ids=range(14),
)
def test_awkward_files_have_their_two_rows(tmp_path, text):
    limit = csv.field_size_limit()
    assert cells(read(tmp_path, text)) == ["well", "ill"]
    assert csv.field_size_limit() == limit


def test_a_row_above_the_header_is_named(tmp_path):
    with pytest.warns(UserWarning, match="line 1 looks like a row"):
        assert cells(read(tmp_path, "1,ill\nid,state\n2,well\n")) == ["well"]


def test_another_separator_before_a_quote_does_not_matter(tmp_path):
    sheet = read(tmp_path, 'id,state,note\n0,ill,"a;"\n' + "12345,well,none\n" * 12_000)
    assert sheet.lines.tolist() == list(range(2, 12_003))


def test_a_single_column_may_have_decimal_commas(tmp_path):
    assert cells(read(tmp_path, "state\n0,5\n1\n", ["0", "0.5", "1"])) == ["0,5", "1"]


@pytest.mark.parametrize(
    ("names", "text", "meant"),
    [
        *(
            (["0", "1", "10"], text, "1")
            for text in ("01", "1.0", "1,0", "+1", "1.000", "'1", "1e0", "\uff11")
        ),
        *((["0", "0.5", "5"], text, "0.5") for text in ("0,5", ".5", "0.50", "0,500")),
        *(
            (["10", "1000"], text, "1000")
            for text in ("1,000", "1.000", "1 000", "1,000.0", "1.000,0", "1E+03")
        ),
        *((["1", "1000"], text, None) for text in ("1,000", "1.000")),
        (["1", "2"], "1,000", None),
        (["1", "2"], "1,00,0", None),
        (["01", "02"], "2", "02"),
        (["01", "1"], "01", "01"),
        (["01", "1"], "001", None),
        (["-1", "1"], "\u22121,0", "-1"),
        (["1.125", "2"], "1,125", "1.125"),
        (["a", "A"], " A ", "A"),
        (["0"], "", None),
        (["0"], ".", None),
    ],
)
def test_a_number_is_found_by_its_value_unless_that_is_in_doubt(names, text, meant):
    assert Names(names).find(text) == (None if meant is None else names.index(meant))
