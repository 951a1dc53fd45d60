import pytest

from experiments.specs.templates import read_toml


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("seed =\u00a01", "no-break space"),
        ("seed\u00a0= 1", "no-break space"),
        ("seed = 1\u200b", "zero width space"),
        ("name = “a”", "left double quotation mark"),
    ],
)
def test_a_confusable_character_is_named(tmp_path, line, name):
    (tmp_path / "study.toml").write_bytes(f'title = "a\u00a0b"\r\n{line}\r\n'.encode())
    with pytest.raises(ValueError, match=f"line 2.*{name}"):
        read_toml(tmp_path / "study.toml")
