import numpy as np
import pytest

from tests.support.parts import data_file
from thinkwatt.errors import InputError
from thinkwatt.lab.readers import read_arrivals


def test_azure_trace_has_dates_and_prompts():
    arrivals = read_arrivals(data_file("arrivals/AzureLLMInferenceTrace_conv.csv"))
    assert len(arrivals) == 19_366
    assert arrivals.start_s == pytest.approx(1_700_158_546.68059, abs=1e-5)
    assert arrivals.offsets_s[1] == pytest.approx(50.995169 - 46.68059, abs=1e-5)
    assert arrivals.prompt_tokens[:2].tolist() == [374, 396]
    assert arrivals.ease is arrivals.deadline_s is arrivals.task_class is None


def test_mooncake_trace_counts_milliseconds_from_its_start():
    arrivals = read_arrivals(data_file("arrivals/mooncake_conversation_trace.jsonl"))
    assert (len(arrivals), arrivals.start_s, arrivals.offsets_s[-1]) == (12_031, None, 3536.999)
    assert arrivals.prompt_tokens[0] == 6758


@pytest.mark.parametrize(
    "content",
    [
        "at,ease,skills,task_class,deadline_s,tolerance,prompt_tokens,defer\n"
        "12.5,,,math,600,0.05,,true\n10,1.9,50,,60,0.1,1200,\n",
        "At;Ease;Skills;Task class;Deadline;Tolerance;Prompt tokens;Defer\n"
        "10;1,9;50;;60 s;10%;1.200;no\n12,5;;;math;10 min;5%;0;yes\n",
        '{"at": 10, "theta": {"ease": 1.9, "skills": 50}, "deadline_s": 60, "tolerance": 0.1, '
        '"prompt_tokens": 1200}\n'
        '{"at": 12.5, "task_class": "math", "deadline_s": 600, "tolerance": 0.05, "defer": true}\n',
    ],
)
def test_our_own_columns_follow_their_tasks(write, content):
    arrivals = read_arrivals(write(content))
    assert (arrivals.offsets_s.tolist(), arrivals.start_s) == ([0, 2.5], None)
    np.testing.assert_array_equal(arrivals.ease, [1.9, np.nan])
    np.testing.assert_array_equal(arrivals.skills, [50, np.nan])
    assert arrivals.task_class == (None, "math")
    assert arrivals.deadline_s.tolist() == [60, 600]
    assert arrivals.tolerance.tolist() == [0.1, 0.05]
    assert arrivals.prompt_tokens.tolist() == [1200, 0]
    assert arrivals.defer.tolist() == [False, True]


@pytest.mark.parametrize(
    ("first", "second", "flags"),
    [
        ("2024-06-13T10:00:00Z", "2024-06-13T12:00:01+02:00", {}),
        ("2024-06-13 12:00:00", "2024-06-13 12:00:01", {"timezone": "Europe/Berlin"}),
        ("1718272800", "1718272801", {}),
        ("1718272800000", "1718272801000", {}),
    ],
)
def test_tasks_may_arrive_together(write, first, second, flags):
    arrivals = read_arrivals(write(f"at\n{first}\n{second}\n{second}\n"), **flags)
    assert (arrivals.start_s, arrivals.offsets_s.tolist()) == (1_718_272_800, [0, 1, 1])


def test_a_header_may_state_the_scale(write):
    arrivals = read_arrivals(write("at,λ (min),Tolerance (%)\n0,2,0.5\n"))
    assert (arrivals.deadline_s.tolist(), arrivals.tolerance.tolist()) == ([120], [0.005])


def test_a_burst_in_the_repeated_hour_stays_together(write):
    text = "at\n2024-10-27 02:10:00\n2024-10-27 02:10:00\n2024-10-27 02:10:01\n"
    assert read_arrivals(write(text), timezone="Europe/Berlin").offsets_s.tolist() == [0, 0, 1]


def test_offsets_are_not_taken_for_a_spreadsheets_days(write):
    with pytest.raises(InputError, match="--time-unit"):
        read_arrivals(write("timestamp,prompt_tokens\n45000,5\n45010,7\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("at,tolerance\n0,0.1\n1,10\n", "line 3: '10' in 'tolerance' must be above 0 and below 1"),
        ("at,deadline_s\n0,-5\n", "line 2: '-5' in 'deadline_s' must be above 0"),
        ("at,prompt_tokens\n0,2.5\n", "not a whole number"),
        ("at,defer\n0,maybe\n", "neither true nor false"),
        ("at,tolerence\n0,0.1\n", "did you mean tolerance"),
        ("at,ease\n0,1.9\n,1.8\n", "line 3: the row has no time"),
        ("timestamp,prompt_tokens\n0,5\n3000,7\n", "--time-unit"),
        ("ease,skills\n1.9,50\n", "--time-column"),
        ("deadline_s,latency time\n60,5\n", "--time-unit"),
    ],
)
def test_bad_tasks_name_the_cause(write, content, cause):
    with pytest.raises(InputError, match=cause):
        read_arrivals(write(content))
