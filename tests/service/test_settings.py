import re
from pathlib import Path

import pytest

from streamfit import InputError
from streamfit.service.addresses import Address
from streamfit.service.configuration import load_settings, stray_variables
from streamfit.service.settings import Settings
from streamfit.service.streams.profiles import MODEL_KEYS, Profiles

ROOT = Path(__file__).resolve().parents[2]


def profiles(config=None, **flags):
    settings = load_settings(config, **flags)
    return Profiles(settings.model, settings.streams)


@pytest.fixture
def toml(tmp_path):
    def write(text):
        (tmp_path / "settings.toml").write_text(text)
        return tmp_path / "settings.toml"

    return write


def test_flags_beat_variables_which_beat_the_file(toml, monkeypatch):
    config = toml('tcp = ":1"\nudp = ":1"\nhttp = "[::1]:1"\n[model]\nphases = 3\nseed = 1\nwindow = 500')
    for name, value in {"TCP": ":2", "UDP": "off", "PHASES": "4", "MODEL__SEED": "2"}.items():
        monkeypatch.setenv(f"STREAMFIT_{name}", value)
    settings = load_settings(config, tcp="127.0.0.1:3", http=None)
    assert (settings.tcp, settings.udp, settings.http) == (Address("127.0.0.1", 3), None, Address("::1", 1))
    assert profiles(config).of("any").phases == 4
    chosen = profiles(config, phases="5").of("any")
    assert (chosen.phases, chosen.seed, chosen.window) == (5, 2, 500)


def test_the_first_matching_override_applies_over_the_common_settings(toml):
    text = '[model]\nseed = 7\n[[streams]]\nmatch = "a*"\nphases = 3\n[[streams]]\nmatch = "*b"\nphases = 4'
    chosen = [profiles(toml(text)).of(name) for name in ("ab", "b", "c")]
    assert [(settings.phases, settings.seed) for settings in chosen] == [(3, 7), (4, 7), (2, 7)]


def test_the_examples_load_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    packets, channel = (profiles(ROOT / "config" / f"{name}.toml") for name in ("packets", "ion-channel"))
    assert (packets.of("lan").kind, packets.of("core-1").kind) == ("mmpp", "map")
    assert channel.of("patch").phases == {"1": 1, "0": 2}
    assert channel.of("scheme-1").init.states == ("1", "0", "0")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("publish_intervall = 1", "did you mean 'publish_interval'?"),
        ("phases = 3", "did you mean 'phases' under [model]?"),
        ("[model]\nphase = 3", "did you mean 'phases'?"),
        ('[model]\ntcp = "off"', "did you mean 'tcp' at the top"),
        ('[[streams]]\nmatch = "a"\nwindw = 3', "did you mean 'window'?"),
        ("[[streams]]\nphases = 3", "needs a pattern"),
        ("[streams.lan]\nphases = 3", "begin each override with [[streams]]"),
        ('[[streams]]\nmatch = "a"\nphases = 0', "match 'a': phases must be"),
        ('[model]\nwindow = "wide"', "window: input should be a valid integer"),
        ('[model]\ninit = "absent.json"', "absent.json"),
        ("[model]\nphases = true", "phases cannot be true"),
        ("model = 3", "must be a table"),
        ('tcp = "nowhere"', "tcp: 'nowhere' is not an address"),
        ('heartbeat = "soon"', "heartbeat: 'soon' is not a duration"),
        ("max_streams = 0", "max_streams: input should be greater"),
        ("tcp = ", "not valid TOML"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(toml, text, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        profiles(toml(text))


def test_a_misspelt_variable_is_refused_but_a_foreign_one_is_not(monkeypatch):
    monkeypatch.setenv("STREAMFIT_SERVICE_HOST", "elsewhere")
    assert load_settings().max_streams == 10_000
    monkeypatch.setenv("STREAMFIT_TEST_DATA", "elsewhere")
    assert stray_variables() == ["STREAMFIT_SERVICE_HOST"]
    monkeypatch.setenv("STREAMFIT_MAX_STREAM", "3")
    with pytest.raises(InputError, match="did you mean STREAMFIT_MAX_STREAMS"):
        load_settings()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_resaved_file_gives_the_same_settings(tmp_path, encoding):
    (tmp_path / "saved.toml").write_bytes(
        '[[streams]]\r\nmatch = "température"\r\nphases = 3'.encode(encoding)
    )
    assert profiles(tmp_path / "saved.toml").of("température").phases == 3


def test_the_docs_give_every_daemon_setting_with_its_default():
    page = (ROOT / "docs" / "daemon.md").read_text().partition("## Settings")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \| ([^|]*?) ?\|", page, re.MULTILINE)
    defaults = {key: default.strip("`") for keys, default in rows for key in re.findall(r"\w+", keys)}
    assert defaults.keys() == Settings.model_fields.keys()
    given = {
        key: text.replace(",", "") for key, text in defaults.items() if text not in ("", "none", "by size")
    }
    assert Settings(**given) == Settings()
    assert not any(getattr(Settings(), key) for key in defaults.keys() - given.keys())
    assert not set(MODEL_KEYS) & set(Settings.model_fields)
