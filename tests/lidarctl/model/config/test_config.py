import codecs
import contextlib
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidarctl import Config, InputError, configure, load_config, save_config
from lidarctl.model.config.messages import walk
from lidarctl.storage.config_file import from_toml, parse_assignments, to_toml
from lidarctl.storage.toml_text import parse_toml

CLEAN = """# Messung im Süden, 20 °C
[acquisition]
gating = "free-running"
exposure_us = 12.5
[scene]
source = 'Données été/pièce 1.npy'
"""


@pytest.fixture
def load(tmp_path):
    def load_text(text):
        (tmp_path / "c.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_config(tmp_path / "c.toml")

    return load_text


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("free-running", "Free-Running"),
        CLEAN.replace("été/", "été\\"),
    ],
)
def test_a_file_as_notepad_saves_it(load, saved):
    assert load(saved) == load(CLEAN)


def test_paths_are_relative_to_the_file(load, tmp_path):
    config = load(CLEAN + "[prior]\nfile = 'a b/p.npz'")
    assert config.scene.source == str(tmp_path / "Données été" / "pièce 1.npy")
    assert config.prior.file == tmp_path / "a b" / "p.npz"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[prior]\nfile = "C:\\Users\\p.npz"', r"file = 'C:\Users\p.npz'"),
        ('[prior]\nfile = "C:\\new\\table.npz"', r"file = 'C:\new\table.npz'"),
        ("[acquisition]\nexposure_us = 12,5", "exposure_us = 12.5"),
        ('[acquisition]\nexposure_us = "12,5"', "write 12.5"),
        ("[acquisition]\ngating = search", "gating = 'search'"),
        ("[acquisition]\ngating = “search”", "straight quotes"),
        ("[scan]\nrows =\u00a04", "line 2: character 7 is a special space"),
        ("[scan]\n\u00a0 rows = 4", "line 2: character 1 is a special space"),
        ("[acquisition]\nexposure = 5", "Did you mean acquisition.exposure_us?"),
        ("[scan]\ngating = 'search'", "Did you mean acquisition.gating?"),
        ("[aquisition]\ngating = 'search'", "Did you mean acquisition?"),
        ("[acquisition]\ngating = 'tompson'", "Did you mean thompson?"),
        ("[scan]\nrows = 100000", "scan.rows: 100000 is out of range. Allowed: 1 to 4096"),
        ("[scan]\nrows = true", "scan.rows"),
        ("[laser]\nrate_mhz = nan", "laser.rate_mhz"),
        ("[scan]\nregion = [0, 0, 64, 64]", "fractions"),
        ("[tcspc]\nbin_ps = 1\n[laser]\nrate_mhz = 1", "tcspc.bin_ps"),
        ("[acquisition]\nstop_below = 1", "acquisition.stop_below"),
        ("format_version = 5", "Upgrade"),
    ],
)
def test_a_slip_gets_its_fix(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


@given(st.text(st.sampled_from(list("[]=.,\"'\\#\n scanrow019é"))))
def test_any_text_loads_or_is_refused(text):
    with contextlib.suppress(InputError):
        assert isinstance(Config.from_mapping(parse_toml(text, "x")), Config)


@given(st.text(st.characters(categories=["L", "N", "P", "Zs"]), min_size=5), st.floats(0.1, 1e8))
def test_stored_text_gives_the_same_configuration(name, exposure_us):
    changes = {"scene.source": name, "acquisition.exposure_us": exposure_us}
    config = Config().updated(changes | {"tcspc.options": {name: [1, "a"]}})
    assert from_toml(to_toml(config)) == config


def test_a_saved_file_explains_every_key(tmp_path):
    save_config(Config(), tmp_path / "c.toml")
    assert load_config(tmp_path / "c.toml") == Config()
    assert all(field.description for key, field in walk(Config) if "." in key)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, ("search", "neighbours", 0.005, 2000)),
        ({"gating": "search"}, ("search", "uniform", 0, 100)),
        ({"exposure_us": 50}, ("search", "neighbours", 0, 50)),
        ({"gating": "thompson", "stop_below": 0.01}, ("thompson", "uniform", 0.01, 2000)),
        ({"prior": "p.npz"}, ("search", "uniform", 0.005, 2000)),
        ({"prior": ["p.npz", "Neighbors"]}, ("search", "neighbours", 0.005, 2000)),
        ({"rig": "Emulated"}, ("search", "neighbours", 0.005, 300_000)),
    ],
)
def test_what_auto_stands_for(flags, expected):
    config = configure(**flags).resolved()
    chosen = config.acquisition
    assert (chosen.gating, config.prior.kind, chosen.stop_below, chosen.exposure_us) == expected
    assert config.resolved() == config


def test_flags_override_the_file(load):
    settings = parse_assignments(["scan.rows=3", "scan.order=Raster", "scan.region=[0,0,1,0.5]"])
    config = configure(load(CLEAN), exposure_us=7, settings=settings)
    assert (config.acquisition.exposure_us, config.acquisition.gating) == (7, "free-running")
    assert (config.scan.rows, config.scan.order, config.scan.region[3]) == (3, "raster", 0.5)


def test_rigs_and_drivers_may_be_named_in_any_letter_case(load):
    typed = load("[rig]\nkind = 'Real '\n[scanner]\nbackend = 'NIDAQmx'")
    assert typed == load("[rig]\nkind = 'real'\n[scanner]\nbackend = 'nidaqmx'")
