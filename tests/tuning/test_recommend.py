import pytest

import jaxdiff as jd


@pytest.mark.parametrize(
    ("source", "answers", "method"),
    [
        ("formula", {"smooth": False}, jd.autodiff.derivative),
        ("simulation", {"smooth": False, "periodic": True}, jd.fem.Space),
        ("simulation", {"regular_domain": False}, jd.fem.Space),
        ("simulation", {"periodic": True, "cosine_spaced": True}, jd.Fourier),
        ("simulation", {"cosine_spaced": True}, jd.Chebyshev),
        ("simulation", {}, jd.FiniteDifference),
        ("measurement", {"smooth": False}, jd.TotalVariation),
        ("measurement", {"periodic": True, "model": "linear"}, jd.smooth_field),
        ("measurement", {"model": "nonlinear"}, jd.UnscentedKalman),
        ("measurement", {"model": "linear"}, jd.Kalman),
        ("measurement", {"model": "linear", "gaussian_noise": False}, jd.RobustKalman),
        ("measurement", {"gaussian_noise": False}, jd.RobustRTS),
        ("measurement", {"even_steps": False}, jd.RTS),
        ("measurement", {"several_sensors": True}, jd.fuse),
        ("measurement", {"orientations": True}, jd.angular_velocity),
        ("measurement", {"scattered": True}, jd.smooth_points),
    ],
)
def test_each_path_of_the_flowchart_ends_at_its_method(source, answers, method):
    found = jd.recommend(source, **answers)
    assert found.method is method and found.reason


def test_an_answer_of_the_wrong_kind_is_named():
    with pytest.raises(ValueError, match="source must be one of"):
        jd.recommend("data")
    with pytest.raises(TypeError, match="periodic must be True or False"):
        jd.recommend(periodic="no")
