import pytest

from tests.support.core import site_file
from tests.support.servers import gpu_site
from thinkwatt.errors import InputError


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (gpu_site(0), "'m' has seconds_per_token_per_task, so it needs"),
        (gpu_site().replace('model = "m"', 'model = "x"', 1), "'m1' runs 'x', but the models are 'm'"),
        (gpu_site().replace("m2", "m1"), "server 'm1' appears 2 times"),
        (gpu_site().replace("m2", "a/b"), r"servers\[1\].name: .*no slash"),
        (gpu_site().replace("400", "90"), "at least idle_w"),
        (gpu_site().replace('name = "m"', 'name = "m"\nmax_concurrent = 8'), "its servers have 16 places"),
        (gpu_site(more="off_w = 0"), "off_w and wake_s go together"),
        (gpu_site(more="off_w = 200\nwake_s = 1"), "at most idle_w"),
        (gpu_site(more='url = "gpu-1:8000"'), "give http://"),
        (gpu_site(more='url = "http://me:hunter2@gpu-1"'), "^(?!.*hunter2).*no @"),
    ],
)
def test_a_bad_server_is_named_with_the_cause(text, said):
    with pytest.raises(InputError, match=said):
        site_file(text)
