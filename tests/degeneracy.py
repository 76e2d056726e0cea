"""For tests on so few rows that the second-order term may replace the jackknife variance."""

from unittest import mock


def patch_degeneracy_flag():
    """Return a patch that flags every result with a dominant second-order term as `degenerate`.

    Any other result must then have exactly the jackknife's error.
    """
    return mock.patch(
        "icudo_rs._estimation.report.is_reported_degenerate", lambda errors, *_: errors.degenerate
    )
