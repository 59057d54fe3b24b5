import pytest

from benchmarks.search import rectangles


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 4, 9, 22, 44, 52])
def test_a_drawn_rectangle_agrees_with_true_walls_at_half_the_spacing(seed):
    verdict = rectangles.judge(seed, fineness=2)
    assert verdict.error < 0.02 and verdict.warnings == []
