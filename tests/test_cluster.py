import pytest

from n2i import InputError
from n2i.cluster import array_task


def submit_array(monkeypatch, numbers, step=1):
    """Yields once for each task, with its variables set."""
    for number in numbers:
        values = {"ID": number, "COUNT": len(numbers), "MIN": numbers[0], "MAX": numbers[-1], "STEP": step}
        for name, value in values.items():
            monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
        yield


@pytest.mark.parametrize("numbers", [range(3), range(1, 5), range(10, 31, 10), range(7, 8), range(9)])
def test_the_tasks_of_an_array_do_each_item_once(monkeypatch, numbers):
    assert array_task().share("abcdefg") == "abcdefg"
    shares = [array_task().share("abcdefg") for _ in submit_array(monkeypatch, numbers, numbers.step)]
    assert sorted("".join(shares)) == list("abcdefg")
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_every_task_of_an_uneven_array_says_so(monkeypatch):
    for _ in submit_array(monkeypatch, [0, 1, 4]):
        with pytest.raises(InputError, match="--array=0-2"):
            array_task()
