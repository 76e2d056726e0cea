"""`make demo` prints the right values, and ICUDO beats random tuples in it."""

import re

from examples import demo


def test_demo_output(capsys):
    demo.main(draws=8)
    text = capsys.readouterr().out
    assert "327,346 flights" in text
    assert "exactly 0.4600905943" in text
    assert "exactly 39.22821805" in text
    assert "39.23 ± 0.111, as if independent" in text
    assert "39.23 ± 1.025, clustered by day" in text
    assert re.search(r"difference +0\.2\d+, 95% interval 0\.2", text)
    errors = [float(error) for error in re.findall(r"   error (\S+)", text)]
    assert len(errors) == 9
    assert all(icudo < random for icudo, random in zip(errors[::3], errors[2::3], strict=True))
