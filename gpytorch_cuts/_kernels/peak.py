"""The narrow peak that the default recipe's base kernel has in model files of version 1.

Their hyperparameters were fitted with it, so their predictions need it. Its curvature is spurious, though, and so it is
left out of derivatives with respect to the points.
"""

from torch import Tensor

from .function import Modes

_HEIGHT = 1e-13
_WIDTH = 0.01


def with_peak(smooth: Modes) -> Modes:
    def modes(a: Tensor, b: Tensor, paired: bool) -> Tensor:
        left, right = a.detach(), b.detach()
        left_variance, right_variance = smooth(left, left, True), smooth(right, right, True)
        if not paired:
            left, left_variance = left[..., None], left_variance[..., None]
            right, right_variance = right[..., None, :], right_variance[..., None, :]
        peak = _HEIGHT * (left_variance * right_variance).sqrt() / (1 + ((left - right) / _WIDTH).square())
        return smooth(a, b, paired) + peak

    return modes
