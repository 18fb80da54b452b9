"""Each lowered operation on torch's own samples, with its gradient."""

import re
import warnings

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

from tem_torch.backends.capture.graph import NotCompilable

from native import assert_matches, compiled, with_gradient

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
""".split()  # noqa: SIM905
# Matrix norms, embeddings that change their weights, and polygamma beyond the first.
NOT_LOWERED = "^(_linalg_svd|embedding_renorm_|polygamma) "
SAMPLES_EACH = 10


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
            return torch.cat(
                [x[:, :1] * 0, *(each.reshape(1, -1).to(dtype) for each in results)], 1
            )

        yield sample, function, torch.cat([each.detach().flatten() for each in given])[None]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
@pytest.mark.parametrize("name", OPERATIONS)
def test_torchs_own_samples(name, dtype):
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
