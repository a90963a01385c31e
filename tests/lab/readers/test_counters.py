import numpy as np
import pytest

from thinkwatt.lab.readers.common import Notes
from thinkwatt.lab.readers.counters import difference


@pytest.mark.parametrize(("minutes", "total_wh"), [(1, 6000), (10, 6000), (61, 5950)])
@pytest.mark.parametrize("back_wh", [400, 3000])
def test_a_total_that_rolls_back_loses_at_most_the_interval_in_which_it_did(back_wh, minutes, total_wh):
    minute = np.arange(121)
    totals_wh = 500_000.0 + 50 * minute - back_wh * ((minute >= 60) & (minute < 60 + minutes))
    _, gains_wh = difference(60.0 * minute, totals_wh, minute + 2, Notes())
    assert gains_wh.sum() == pytest.approx(total_wh)
