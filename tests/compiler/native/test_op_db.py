"""Each lowered operation on torch's own samples, with its gradient."""

import re
import warnings

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

from tem_torch.compiler.capture.graph import NotCompilable

from native import assert_matches, compiled, scheduled, with_gradient

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

# By their names in `op_db`. Some have rules, and the others go through torch's decompositions.
OPERATIONS = """
abs acos acosh add addcdiv addcmul addmm addmv all amax amin any argmax argmin asin asinh atan
atan2 atanh baddbmm bmm cat cdist ceil cholesky_solve clamp clamp_max clamp_min clone
constant_pad_nd copysign cos cosh cumprod cumsum diag_embed diagonal diff digamma div dot einsum eq
erf erfc erfinv exp exp2 expand expm1 fill flatten flip floor floor_divide fmod full_like gather ge
gt hypot index_add index_put index_select isfinite isinf isnan le lerp lgamma linalg.cholesky
linalg.cross linalg.solve_triangular linalg.vector_norm log log10 log1p log2 log_softmax logaddexp
logcumsumexp logical_and logical_not logical_or logical_xor logit logsumexp lt masked_fill matmul
max maximum mean min minimum mm movedim mul mv nan_to_num narrow ne neg new_full new_ones new_zeros
norm ones_like outer permute polygamma pow prod reciprocal remainder repeat reshape roll round
rsqrt rsub scatter scatter_add select sgn sigmoid sign sin sinc sinh softmax special.erfcx
special.log_ndtr special.ndtr special.ndtri special.xlog1py split sqrt square squeeze stack std sub
sum t take_along_dim tan tanh trace transpose tril triu trunc unbind unfold unsqueeze var view
where xlogy zero_ zeros_like __getitem__ nn.functional.binary_cross_entropy
nn.functional.binary_cross_entropy_with_logits nn.functional.celu nn.functional.cosine_similarity
nn.functional.cross_entropy nn.functional.elu nn.functional.embedding nn.functional.gelu
nn.functional.glu nn.functional.hardswish nn.functional.hardtanh nn.functional.huber_loss
nn.functional.l1_loss nn.functional.layer_norm nn.functional.leaky_relu nn.functional.linear
nn.functional.logsigmoid nn.functional.mish nn.functional.mse_loss nn.functional.nll_loss
nn.functional.normalize nn.functional.relu nn.functional.selu nn.functional.silu
nn.functional.smooth_l1_loss nn.functional.softplus nn.functional.softsign
nn.functional.conv1d nn.functional.conv2d nn.functional.conv3d nn.functional.conv_transpose1d
nn.functional.conv_transpose2d nn.functional.conv_transpose3d nn.functional.pad
nn.functional.max_pool1d nn.functional.max_pool2d nn.functional.max_pool3d nn.functional.avg_pool1d
nn.functional.avg_pool2d nn.functional.avg_pool3d nn.functional.adaptive_avg_pool1d
nn.functional.adaptive_avg_pool2d nn.functional.adaptive_avg_pool3d
nn.functional.adaptive_max_pool1d nn.functional.adaptive_max_pool2d
nn.functional.adaptive_max_pool3d nn.functional.interpolate nn.functional.upsample_nearest
nn.functional.upsample_bilinear _upsample_bilinear2d_aa nn.functional.pixel_shuffle
nn.functional.pixel_unshuffle nn.functional.unfold nn.functional.group_norm
nn.functional.instance_norm nn.functional.batch_norm nn.functional.rms_norm
nn.functional.local_response_norm nn.functional.prelu nn.functional.scaled_dot_product_attention
fft.fft fft.fft2 fft.fftn fft.ifft fft.ifft2 fft.rfft fft.rfft2 fft.rfftn fft.irfft fft.irfft2
fft.irfftn fft.hfft fft.ihfft fft.fftshift complex polar
linalg.inv linalg.solve linalg.slogdet linalg.det linalg.eigvalsh matrix_exp median
nn.functional.grid_sample nn.functional.pdist special.i0e
""".split()  # noqa: SIM905
# Those from `linalg.inv` on are left to torch. Refused are dropout, layers that update their
# running moments, and the gradient of the distances within a single point.
NOT_LOWERED = "draws random numbers$|generator$|in place$|^_pdist_backward "
SAMPLES_EACH = 10
FIRST_LAYER = OPERATIONS.index("nn.functional.conv1d")


def parts_of(result):
    return (result.real, result.imag) if result.is_complex() else (result,)


def functions_of(info, dtype):
    """For a spread of samples: a function of their floating-point tensors as one row, and that."""
    samples = list(info.sample_inputs("cpu", dtype))
    for sample in samples[:: max(1, len(samples) // SAMPLES_EACH)]:
        leaves = tree_leaves((sample.input, sample.args))
        given = [e for e in leaves if torch.is_tensor(e) and e.dtype == dtype and e.numel()]
        if not given or sum(each.numel() for each in given) > 20_000:
            continue

        def function(x, sample=sample, given=given):
            parts = x[0].split([each.numel() for each in given])
            new = {
                id(old): part.view(old.shape) * 1 for old, part in zip(given, parts, strict=True)
            }
            args = tree_map(lambda leaf: new.get(id(leaf), leaf), (sample.input, *sample.args))
            results = tree_leaves(info.op(*args, **sample.kwargs))
            results = [part for each in results for part in parts_of(each)]
            return torch.cat(
                [x[:, :1] * 0, *(each.reshape(1, -1).to(dtype) for each in results)], 1
            )

        yield sample, function, torch.cat([each.detach().flatten() for each in given])[None]


# The layers have loops of every kind, and so meet every schedule. Teams only divide those loops.
CASES = [
    pytest.param(name, dtype, schedule, id=f"{name}-{str(dtype)[6:]}-{schedule}")
    for place, name in enumerate(OPERATIONS)
    for dtype, schedule in [
        (torch.float32, "chains"),
        (torch.float32, "coordinates"),
        (torch.float64, "chains in teams" if place >= FIRST_LAYER else "chains"),
        *[(torch.float64, "coordinates in teams")] * (place >= FIRST_LAYER),
    ]
]


@pytest.mark.parametrize(("name", "dtype", "schedule"), CASES)
def test_torchs_own_samples(name, dtype, schedule):
    with scheduled(schedule, threads=2):
        check_samples(name, dtype)


def check_samples(name, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from torch.testing._internal.common_methods_invocations import op_db
    passed, refusals = 0, []
    # Torch's own trigamma is good to 5e-10.
    roundings = 1e7 if "gamma" in name and dtype == torch.float64 else 2000
    # This gradient is exp(x − result), and a sample has x = 1e4.
    if name == "logcumsumexp" and dtype == torch.float32:
        roundings = 2e4
    for info in [each for each in op_db if each.name == name]:
        for sample, function, x in functions_of(info, dtype):
            # Torch has no gradient for the first, and that of the second would be a tetragamma.
            plain = name in ("floor_divide", "polygamma")
            function = (lambda x, f=function: [f(x)]) if plain else with_gradient(function)
            try:
                expected = function(x)
            except RuntimeError:  # Torch has no gradient for this sample.
                continue
            try:
                found = compiled(function, x.repeat(3, 1), of_one_chain=True)(x.repeat(3, 1))
            except NotCompilable as error:
                refusals.append(str(error))
                continue
            try:
                assert_matches([each[2:] for each in found], expected, roundings)
            except AssertionError as error:
                raise AssertionError(f"{info.variant_test_name} {sample}") from error
            passed += 1
    assert passed
    assert [each for each in refusals if not re.search(NOT_LOWERED, each)] == []
