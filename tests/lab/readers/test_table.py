import gzip

import numpy as np
import pytest

from thinkwatt.errors import InputError
from thinkwatt.lab.readers import decoding, read_table

RUNS = "Model,Token Budget,Correct\nGröße,512,yes\nlarge,,FALSE\n"


@pytest.mark.parametrize(
    "content",
    [
        RUNS,
        RUNS.encode("utf-8-sig"),
        RUNS.encode("utf-16"),
        RUNS.encode("utf-16-be"),
        RUNS.encode("cp1252"),
        gzip.compress(RUNS.encode(), mtime=0),
        RUNS.replace("\n", "\r"),
        RUNS.replace(",", "\t"),
        "sep=|\n" + RUNS.replace(",", " | "),
        "Runs of June\nExported by,lab\n\n" + RUNS + "\nEnd of report\n",
        '{"model": "Größe", "token_budget": 512, "correct": true}\n\n{"model": "large", "correct": 0}\n',
        '[{"model": "Größe", "run": {"tokenBudget": 512}, "correct": 1.0},\n'
        '{"model": "large", "correct": false}]',
    ],
)
def test_forms_of_one_table_agree(write, content):
    table = read_table(write(content))
    assert table.text("model") == ["Größe", "large"]
    np.testing.assert_array_equal(table.numbers("token_budget"), [512, np.nan])
    assert table.booleans("correct").tolist() == [True, False]


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["1.234,5", "7"], [1234.5, 7]),
        (";", ["1,234.5", "1,000"], [1234.5, 1000]),
        (";", ["1\u202f234,5", "−2"], [1234.5, -2]),
        (";", ["1'234.5", "(2)"], [1234.5, -2]),
        (";", ["1,234", "0,5"], [1.234, 0.5]),
        (";", ["1,234", "12,345"], [1.234, 12.345]),
        (";", ["1.230", "987"], [1230, 987]),
        (";", ["1.234.567", "1.234"], [1234567, 1234]),
        (";", ["1,5E+03", "10%"], [1500, 0.1]),
        (",", ['"1,234"', "987"], [1234, 987]),
        (",", ["1.234", "12.345"], [1.234, 12.345]),
        (",", ["1.230", "987", "2.5"], [1.23, 987, 2.5]),
        (",", ['"12,34,567"', '="5"'], [1234567, 5]),
    ],
)
def test_the_decimal_mark_comes_from_the_whole_column(write, delimiter, cells, expected):
    text = f"id{delimiter}x\n" + "".join(f"a{delimiter}{cell}\n" for cell in cells)
    assert read_table(write(text)).numbers("x").tolist() == pytest.approx(expected)


def test_a_mark_that_could_be_either_is_refused_until_told(write):
    path = write("id;x\na;1.234\nb;12.345\n")
    with pytest.raises(InputError, match=r"line 2: '1\.234' in 'x'.*--decimal"):
        read_table(path).numbers("x")
    assert read_table(path, decimal="point").numbers("x").tolist() == [1.234, 12.345]
    assert read_table(path, decimal="comma").numbers("x").tolist() == [1234, 12345]
    assert read_table(path).numbers("x", whole=True).tolist() == [1234, 12345]


def test_lines_count_titles_blanks_and_breaks_in_cells(write):
    table = read_table(write('Runs\n\nnote,x\n"two\nlines",1\n\nplain,2\nlast,oops\n'))
    assert table.lines.tolist() == [4, 7, 8]
    with pytest.raises(InputError, match="line 8: 'oops' in 'x' is not a number"):
        table.numbers("x")


def test_a_bad_first_row_is_not_taken_for_a_header(write):
    table = read_table(write("model,tokens\nsmall,many\nsmall,5\nlarge,6\nlarge,7\n"))
    assert (table.columns, len(table)) == (("model", "tokens"), 4)


def test_a_repeated_header_takes_no_row_of_words_with_it(write):
    assert read_table(write("model,class\na,x\nb,y\nmodel,class\nc,z\n")).cells["model"] == ["a", "b", "c"]


def test_rows_whose_names_resemble_totals_are_kept(write):
    assert len(read_table(write("model,tokens\nsmall,5\nlarge,6\nmax-7b,7\n"))) == 3


def test_another_script_in_a_legacy_code_page_needs_its_encoding(write):
    path = write("model,x\nмодель,1\n".encode("cp1251"))
    with pytest.raises(InputError, match="--encoding"):
        read_table(path).text("model")
    assert read_table(path, encoding="cp1251").text("model") == ["модель"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: the row has 3 cells"),
        ("time,W\n2024-06-01 10:00,1,5\n2024-06-01 11:00,2,5\n", "line 2: the row has 3 cells"),
        ('a,b\n1,2\n3,"4\n5,6\n7,8\n', "line 3: a quote is opened"),
        ('{"a": 1}\n{"a": \n{"a": 3}\n', "line 2: not valid JSON"),
        ('{"a": 1}\n{"a": ' + "[" * 100_000, "nested too deeply"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (b"PAR1...", "not a readable Parquet"),
        ("<!DOCTYPE html><html>", "HTML"),
        (bytes(range(256)) * 4, "not text"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_unreadable_files_name_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(write(content))


def test_the_size_limit_applies_after_unpacking(write, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="over 1,000 bytes"):
        read_table(write(gzip.compress(b"a,b\n" + b"1,2\n" * 1000)))
