"""`ApplyMask` as a layer: shapes, gradients, compilers, storage and errors."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call, grad, jvp, vmap
from torch.library import opcheck

from torchcwt import CWT, ICWT, ApplyMask, CWTWarning, MultirateCWT, Scalogram
from torchcwt._engine.torch_backend import plan as torch_plan
from torchcwt._layers.forward_layer import operator_of

from ..helpers import BAND, BOTH, SMALL, error, randn, shake, short_signals, slow_everywhere

pytestmark = short_signals


class Masker(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.features = Scalogram(hop_length=16, log=True, **{**SMALL, **options})
        rows = len(self.features.row_frequencies)
        self.network, self.apply_mask = nn.Conv1d(rows, rows, 1), ApplyMask(self.features)
        shake(self)

    def forward(self, x):
        return self.apply_mask(x, self.network(self.features(x)).sigmoid())


def results(model, x, parameters):
    y = model(x := x.detach().requires_grad_())
    return y, *torch.autograd.grad(y.sin().sum(), [x, *parameters])


def agree(traced, model, x):
    found = [results(f, x, f.parameters()) for f in (traced, model)]
    errors = list(map(error, *found))
    assert max(errors[:2]) < 1e-4
    assert max(errors) < 1e-3  # A parameter's gradient is a sum that mostly cancels.


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def test_axes_broadcast():
    apply_mask, x, mask = (
        ApplyMask(Scalogram(hop_length=8, **SMALL)),
        randn(2, 1, 50),
        randn(2, 3, 5, 7),
    )
    y = apply_mask(x, mask)
    assert y.shape == (2, 3, 50)
    assert torch.equal(y, apply_mask(x.repeat(1, 3, 1), mask))
    # One signal gets another plan than a batch does, which neglects other parts of the tails.
    assert error(y[1, 2], apply_mask(x[1, 0], mask[1, 2])) < 1e-5
    for part in mask[0, 0, :, :1], mask[0, 0, :1]:
        assert torch.equal(apply_mask(x, part), apply_mask(x, part.expand(2, 1, 5, 7)))
    assert apply_mask(x[0, 0], mask).shape == (2, 3, 50)
    assert apply_mask(x[:0], mask[:0]).shape == (0, 3, 50)
    assert error(apply_mask(x[..., :1], torch.ones(1, 1)), x[..., :1]) < 1e-12


def test_the_signal_sets_the_precision():
    apply_mask, x, mask = ApplyMask(CWT(hop_length=8, **SMALL)), randn(50), randn(7, 7) > 0
    expected = apply_mask(x, mask.double())
    for dtype in torch.bool, torch.int64, torch.bfloat16, torch.float64, torch.complex128:
        assert error(apply_mask(x, mask.to(dtype)), expected) < 1e-12
        assert apply_mask(x.float(), mask.to(dtype)).dtype == torch.float32
    assert apply_mask(x.half(), mask).dtype == apply_mask(x.short(), mask).dtype == torch.float32


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compensate": True, "boundary": "full", "wavelet": "ricker"},
        {"learn": BOTH},
        {"learn": "scales", "causal": True, "compensate": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@slow_everywhere
def test_gradients_to_second_order(backend, options, dtype):
    layer = Scalogram(hop_length=16, **{**SMALL, **options})
    apply_mask, x = shake(ApplyMask(layer).double(), 0.01), randn(2, 40).requires_grad_()
    dtype = torch.float64 if "wavelet" in options else dtype
    mask = torch.rand(2, len(layer.row_frequencies), len(layer.times(40)), dtype=dtype)
    parameters = dict(apply_mask.named_parameters())

    def function(x, mask, *values):
        return functional_call(apply_mask, dict(zip(parameters, values, strict=True)), (x, mask))

    inputs, limits = (x, mask.requires_grad_(), *parameters.values()), {"atol": 1e-7, "rtol": 1e-5}
    assert gradcheck(function, inputs, fast_mode=True, check_forward_ad=True, **limits)
    assert gradgradcheck(function, inputs, fast_mode=True, **limits)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_fused_gradients_in_blocks_and_chunks(backend, monkeypatch, dtype):
    monkeypatch.setattr(torch_plan, "_CPU_CHUNK_BYTES", 2**17)
    apply_mask = shake(ApplyMask(Scalogram(hop_length=24, learn=BOTH, **SMALL)).double(), 0.02)
    x, mask = randn(3, 20_000), torch.rand(3, 5, 834, dtype=dtype)
    inputs, cotangent = [x, mask, *apply_mask.parameters()], torch.randn_like(x)
    y = apply_mask(x.requires_grad_(), mask.requires_grad_())
    expected = torch.autograd.grad(y, inputs, cotangent, create_graph=True)
    for i, tensor in enumerate(inputs[:3]):  # Each is asked for alone.
        for other in inputs:
            other.requires_grad_(other is tensor)
        (found,) = torch.autograd.grad(apply_mask(x, mask), tensor, cotangent)
        # The two ways join their blocks at other points, so they neglect other parts of the tails.
        # A filter's derivative has more in its tails, up to the tolerance of the supports.
        assert error(found, expected[i]) < (2e-7 if i < 2 else 1e-5)


def test_backward_saves_only_the_signal_and_the_mask(backend):
    apply_mask, saved = ApplyMask(Scalogram(hop_length=32, **BAND)), []
    x = torch.randn(2, 3000, requires_grad=True)
    mask = torch.rand_like(apply_mask.transform(x)).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        apply_mask(x, mask)
    assert [t.data_ptr() for t in saved] == [x.data_ptr(), mask.data_ptr()]


@pytest.mark.parametrize("learn", [(), BOTH])
def test_vmap_grad_and_jvp(learn):
    model, x, v = Masker(learn=learn).double(), randn(3, 40), randn(3, 40)

    def loss(x):
        return model(x).square().sum()

    per_signal = vmap(grad(loss))(x)
    (expected,) = torch.autograd.grad(loss(x.requires_grad_()), x)
    assert error(per_signal, expected) < 1e-5
    assert error(jvp(loss, (x,), (v,))[1], (expected * v).sum()) < 1e-10
    masks = randn(4, 5, 3)
    mapped = vmap(model.apply_mask, (None, 0))(x[0], masks)
    assert error(mapped, model.apply_mask(x[0], masks)) < 1e-5


@pytest.mark.parametrize("options", [{}, {"learn": BOTH}, {"compensate": True, "causal": True}])
@slow_everywhere
def test_one_compiled_graph_serves_every_length(options):
    model = Masker(**options)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    with torch._dynamo.config.patch(error_on_recompile=True):
        for length in 100, 57, 1001:
            agree(compiled, model, torch.randn(2, length))


@pytest.mark.slow
def test_inductor():
    model = Masker()
    agree(torch.compile(model, fullgraph=True), model, torch.randn(2, 128))


@pytest.mark.parametrize("learn", [(), BOTH])
def test_opcheck(learn):
    operator, state = operator_of(CWT(hop_length=4, learn=learn, signal_length=30, **SMALL))
    x, mask, ops = torch.randn(2, 30), torch.randn(2, 7, 8, dtype=torch.cfloat), torch.ops.torchcwt
    constants = [t.detach() for t in state]
    opcheck(
        ops.apply_mask_adjoint, (x, x, mask, constants, operator._key, [True, bool(learn), True])
    )
    opcheck(ops.apply_mask, (x, mask.requires_grad_(), state, operator._key))


@pytest.mark.parametrize("learn", [(), BOTH])
@pytest.mark.parametrize("strict", [False, True])
@slow_everywhere
def test_export(learn, strict):
    model, old = Masker(learn=learn), torch.__version__ < "2.13"
    dynamic = None if old else [{0: torch.export.Dim.DYNAMIC}]
    program = torch.export.export(
        model, (randn(2, 301).float(),), dynamic_shapes=dynamic, strict=strict
    )
    assert "torchcwt" not in program.graph_module.code
    agree(program.module(), model, torch.randn(2 if old else 3, 301))


def test_autocast_changes_nothing(backend):
    model, x = Masker(), torch.randn(2, 300)
    mask = torch.rand_like(model.features(x)).bfloat16().requires_grad_()

    def run():
        return results(lambda x: model.apply_mask(x, mask), x, [mask])

    expected = run()
    with torch.autocast("cpu", torch.bfloat16):
        assert all(map(torch.equal, run(), expected))
        assert model(x).dtype == torch.float32


def test_a_padded_batch():
    apply_mask, lengths = ApplyMask(Scalogram(hop_length=8, **SMALL)), [90, 41, 90, 1]
    x, mask = randn(4, 1, 90), randn(4, 2, 5, 12)
    for i, length in enumerate(lengths):
        x[i, :, length:], mask[i, ..., -(-length // 8) :] = torch.nan, torch.nan
    y = apply_mask(x.requires_grad_(), mask.requires_grad_(), lengths)
    for i, n in enumerate(lengths):
        assert error(y[i, :, :n], apply_mask(x[i, :, :n], mask[i, ..., : -(-n // 8)])) < 1e-5
        assert not y[i, :, n:].any()
    assert all(g.isfinite().all() for g in torch.autograd.grad(y.sum(), [x, mask]))
    assert torch.equal(apply_mask(x, mask, torch.tensor(lengths)[:, None]), y)
    compiled = torch.compile(apply_mask, backend="eager")
    assert torch.equal(compiled(x, mask, lengths), y)
    assert apply_mask(x[:0], mask[:0], []).shape == (0, 2, 90)


@pytest.mark.parametrize("learn", [(), BOTH])
def test_copies_and_state_dicts_share_the_bank(learn):
    model, other, x = Masker(learn=learn), Masker(learn=learn), torch.randn(2, 100)
    other.load_state_dict(safetensors.torch.load(safetensors.torch.save(model.state_dict())))
    for twin in other, copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert twin.apply_mask.transform is twin.features
        assert torch.equal(twin(x), model(x))
    assert len([*model.parameters()]) == 2 + len(learn)


@pytest.mark.parametrize("learn", [(), BOTH])
def test_on_meta(learn):
    model, x = Masker(learn=learn).to("meta"), torch.empty(2, 100, device="meta")
    assert [t.shape for t in results(model, x, [])] == [x.shape, x.shape]


def test_errors():
    layer, x = Scalogram(hop_length=8, **SMALL), torch.randn(3, 50)
    apply_mask, mask = ApplyMask(layer), torch.ones(3, 5, 7)
    expected = r"but the transform of x \(3, 50\) has \(3, 5, 7\); pass that shape"
    for wrong in mask.mT, mask[..., 1:], mask[:2], mask[0, :, 0], torch.ones(3, 7, 7):
        with pytest.raises(ValueError, match=f"mask has shape .*{expected}"):
            apply_mask(x, wrong)
    checking = ApplyMask(Scalogram(hop_length=8, check_finite=True, **SMALL))
    for call, message in [
        (lambda: apply_mask(x, mask.numpy()), "mask is a ndarray"),
        (lambda: apply_mask(x, mask.to("meta")), "mask is on meta, and x on cpu"),
        (lambda: apply_mask(x.tolist(), mask, [50] * 3), "x is a list"),
        (lambda: apply_mask(x + 0j, mask), "x is complex"),
        (lambda: apply_mask(x, mask, [50, 50]), r"lengths has shape \(2,\)"),
        (lambda: checking(x, mask / 0), r"mask\[0, 0, 0\] is inf"),
        (lambda: ApplyMask(CWT("ricker"))(x, mask[:, :1, :1] + 0j), "mask is complex"),
        (lambda: ApplyMask(MultirateCWT()), "pass a Scalogram or a CWT"),
        (lambda: ApplyMask(CWT(oversample=2)), "oversample=2 .* use oversample=1"),
        (lambda: ApplyMask(Scalogram(n_frames=9)), "n_frames=9 .* use hop_length"),
        (lambda: ApplyMask(CWT("bump", n_scales=4)), "leave a hole"),
        (lambda: ICWT(CWT(hop_length=2)), "hop_length=2 .* ApplyMask"),
        (lambda: ICWT(layer), "ApplyMask"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.warns(CWTWarning, match=r"mask\[0, 0, 0\] is inf"):
        apply_mask(x, mask / 0)


@pytest.mark.parametrize(
    ("of_x", "of_mask", "remedy"),
    [((4, 1), (4,), r"mask\[:, None\]"), ((2, 2), (2,), "mask"), ((3,), (3, 1), r"x\[:, None\]")],
)
def test_batches_that_broadcasting_does_not_pair_up_warn(of_x, of_mask, remedy):
    apply_mask = ApplyMask(Scalogram(hop_length=50, **SMALL))
    apply_mask(torch.randn(100), torch.rand(5, 2))
    with pytest.warns(CWTWarning, match=f"from the right.*pass {remedy}"):
        apply_mask(torch.randn(*of_x, 100), torch.rand(*of_mask, 5, 2))
    for quiet in ((4, 1), (4, 3)), ((4, 2), (2,)), ((1, 2), (1,)), ((2, 2), (1, 2)), ((4,), ()):
        apply_mask(torch.randn(*quiet[0], 100), torch.rand(*quiet[1], 5, 2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"f_min": 1e-6}, "f_min=1e-06"),
        ({"f_min": 1e-8}, "f_min=1e-08"),
        ({"f_min": 1e-6, "hop_length": 1000}, "f_min=1e-06"),
        ({"hop_length": 2**20}, "hop_length=1048576"),
        ({"hop_length": 2**24}, "hop_length=16777216"),
    ],
)
def test_a_period_far_longer_than_the_signal_is_refused_by_its_cause(options, cause):
    layer = Scalogram(**options)
    with pytest.raises(ValueError, match=f"{cause}.*samples around the signal"):
        ApplyMask(layer)(torch.randn(1000), torch.ones(layer.n_scales, 1))


@pytest.mark.parametrize("edit", [lambda t: t.mul_(0.5), lambda t: t.data.neg_()])
def test_edited_buffers_warn(backend, edit):
    layer = Scalogram(hop_length=50, signal_length=1000, **SMALL)
    apply_mask, x, mask = ApplyMask(layer), torch.randn(1000), torch.ones(5, 1)
    apply_mask(x, mask)
    edit(layer.wavelet_filters)
    apply_mask(x[:900], mask)  # At another length, the layer does not use them either.
    with pytest.warns(CWTWarning, match="buffers have been edited"):
        apply_mask(x, mask)


@pytest.mark.parametrize("boundary", ["symmetric", "edge", "full"])
@pytest.mark.parametrize("options", [{}, {"learn": BOTH}, {"compensate": True}])
def test_blocks_give_what_the_whole_signal_gives(backend, monkeypatch, boundary, options):
    layer = shake(Scalogram(hop_length=24, boundary=boundary, **SMALL, **options).double(), 0.02)
    x = randn(2, 20_001).requires_grad_()
    mask = torch.randn(layer(x).shape, dtype=torch.complex128, requires_grad=True)

    def results():
        y = ApplyMask(layer)(x, mask)
        return y, *torch.autograd.grad(y, [x, mask, *layer.parameters()], x.detach().flip(-1))

    whole = results()
    monkeypatch.setattr("torchcwt._masking.mask_plans._BLOCK_SAMPLES", 3000)
    monkeypatch.setattr("torchcwt._time.ringing.LONG_RECORDING", 1024)
    assert len(layer._operator.mask_plans.prepare(x, layer._state()).blocks) > 1
    assert max(map(error, results(), whole)) < 1e-4
    assert error(torch.func.vmap(ApplyMask(layer))(x, mask), whole[0]) < 1e-4


def test_a_complex_mask_compiles_in_one_graph():
    layer = CWT(hop_length=4, compensate=False, **SMALL)
    x, mask = torch.randn(2, 100), torch.randn(2, 5, 25, dtype=torch.complex64, requires_grad=True)
    eager = ApplyMask(layer)
    ys = [f(x, mask) for f in (torch.compile(eager, fullgraph=True, backend="aot_eager"), eager)]
    torch.testing.assert_close(*ys)
    torch.testing.assert_close(*(torch.autograd.grad(y.square().sum(), mask) for y in ys))
