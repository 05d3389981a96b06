import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal._units import format_duration, format_size, parse_duration, parse_rate, parse_size
from shoal.errors import InvalidInput


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_size, "4096", 4096),
        (parse_size, "500MB", 500_000_000),
        (parse_size, " 20 mib ", 20 * 2**20),
        (parse_size, "1.1GB", 1_100_000_000),
        (parse_size, "2G", 2 * 10**9),
        (parse_rate, "20MiB/s", 20 * 2**20),
        (parse_duration, "30", 30),
        (parse_duration, "0.5s", 0.5),
        (parse_duration, "1h 30m", 5400),
        (parse_duration, "7d", 604800),
    ],
)
def test_quantities_read_as_people_write_them(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize("parse", [parse_size, parse_rate, parse_duration])
@pytest.mark.parametrize("text", ["", "-1", "1,5", "nan", "1e9", "5 bananas", "1 2", "9" * 5000])
def test_anything_else_is_refused_with_an_example(parse, text):
    with pytest.raises(InvalidInput, match="like"):
        parse(text)


@given(st.text("0123456789. kKmMiBbhs/-\u0663"))
def test_only_invalid_input_escapes(text):
    for parse in (parse_size, parse_rate, parse_duration):
        try:
            assert parse(text) >= 0
        except InvalidInput:
            continue


@given(st.integers(0, 2**55))
def test_a_printed_size_reads_back_within_its_rounding(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.05)


def test_printed_quantities_use_the_fitting_unit():
    assert [*map(format_size, (1023, 1024, 2**20 - 1))] == ["1023 B", "1.0 KiB", "1.0 MiB"]
    assert [*map(format_duration, (45, 200, 3600, 190000))] == ["45s", "3m 20s", "1h", "2d 4h"]
