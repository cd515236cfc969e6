import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidarctl import InputError
from lidarctl.storage.calibration_file import Calibration
from lidarctl.storage.toml_text import parse_toml, read_toml


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("typed") / "a.toml"
    return lambda data: path.write_bytes(data) and read_toml(path)


@given(
    name=st.text(st.characters(categories=["L", "N"]), max_size=8),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_unicode_file_is_read_exactly(read, name, encoding, end):
    assert read(f'a = 1{end}b = "{name}"{end}'.encode(encoding)) == {"a": 1, "b": name}


@given(st.binary(min_size=1, max_size=40))
def test_any_bytes_give_tables_or_a_message(read, data):
    try:
        assert isinstance(read(b'a = "' + data), dict)
    except InputError as error:
        assert "a.toml" in str(error)


@pytest.mark.parametrize(
    "value",
    ["測定".encode("gbk"), "表示".encode("cp932"), "측정".encode("cp949"), "é".encode() + b" \xe9"],
)
def test_a_garbled_name_is_refused(read, value):
    with pytest.raises(InputError, match=r"line 2: the encoding is not UTF-8.*Save"):
        read(b'a = 1\nb = "' + value + b'"')


def test_western_windows_text_is_read_with_a_warning(read, caplog):
    assert read('b = "Größe #1"'.encode("cp1252")) == {"b": "Größe #1"}
    assert "line 1: the encoding is not UTF-8" in caplog.text


def test_a_comment_in_a_code_page_spoils_nothing(read, caplog):
    assert read("a = 1 # 測定\n".encode("gbk") + 'b = "würfel"'.encode())["b"] == "würfel"
    assert not caplog.text


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("1,000", "write 1000 if the comma in 1,000 marks thousands, or else 1.000"),
        ("1,000,000", "write 1000000, not"),
        ("1,250.5", "write 1250.5, not"),
        ("1.250,5", "write 1250.5, not"),
        ("0,005", "write 0.005, not"),
        ("12,5", "write 12.5, not"),
    ],
)
def test_a_comma_gets_the_same_advice_everywhere(command, typed, advice):
    with pytest.raises(InputError) as caught:
        parse_toml(f"exposure_us = {typed} # each", "a.toml")
    assert advice in str(caught.value).replace("exposure_us = ", "")
    for words in (("--exposure-us", typed), ("--set", f"acquisition.exposure_us={typed}")):
        status, _, error = command("scan", *words)
        assert (status, advice in error) == (2, True)


def test_a_fence_from_a_web_page_is_named():
    with pytest.raises(InputError, match="line 1: this is Markdown's fence"):
        parse_toml("```toml\na = 1\n```", "a.toml")


def test_a_calibration_with_quoted_numbers_and_pasted_spaces():
    calibration = Calibration.from_text(
        'format_version = "1"\ncreated = "today"\nperiod_ns = "50"\nbin_ps = 100\n'
        'devices.tcspc = "PicoHarp\u00a0300"\nsteps.dark = {photons = "400", laser = "on"}'
    )
    assert calibration.steps == {"dark": {"photons": 400, "laser": "on"}}
    calibration.check_devices({"tcspc": "PicoHarp 300"})
