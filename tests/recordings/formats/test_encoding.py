"""Encodings and line ends."""

import pytest

from tests.recordings.samples import assert_is_the_sample, rows, said

PLAIN = "hall,lab,roof\n" + rows()


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("utf-8-sig", "Zürich,Genève,北京"),
        ("utf-16", "Zürich,Genève,北京"),
        ("utf-16-be", "Zürich,Genève,Köln"),
        ("utf-32", "Zürich,Genève,北京"),
        ("cp1252", "Küche °C,Entrée,Größe µm"),
        ("cp1251", "Температура кухни,Влажность воздуха,Давление"),
        ("gb18030", "北京温度,上海湿度,广州气压"),
        ("cp932", "東京の気温,大阪の湿度,センサー"),
    ],
)
def test_the_encoding_is_found(read, encoding, names):
    assert_is_the_sample(read(f"{names}\n{rows()}".encode(encoding)), names.split(","))


def test_a_guessed_code_page_is_named_and_can_be_set(read):
    content = f"Łódź,Plzeň,Győr\n{rows()}".encode("cp1250")
    assert "--encoding" in said(read(content))
    assert read(content, encoding="cp1250").sensors == ["Łódź", "Plzeň", "Győr"]


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_any_line_end_will_do(read, end):
    assert_is_the_sample(read(PLAIN.replace("\n", end)))
