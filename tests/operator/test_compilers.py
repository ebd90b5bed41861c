"""torch.func, torch.compile, and torch.export."""

import gc

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.func import functional_call, grad, jacrev, jvp, stack_module_state, vmap
from torch.library import opcheck

from torchcwt import CWT, ICWT, MultirateCWT, Scalogram, Shrinkage
from torchcwt._layers.forward_layer import operator_of

from ..helpers import (
    BAND,
    BOTH,
    BOUNDARIES,
    SMALL,
    error,
    randn,
    shake,
    short_signals,
    slow_everywhere,
)

OLD_TORCH = torch.__version__ < "2.13"


def pair(kind=CWT, **options):
    layer = kind(**options)
    return nn.Sequential(layer, Shrinkage(layer, noise=0.3), ICWT(layer))


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.parametrize("learn", [(), BOTH])
@pytest.mark.parametrize(
    "build",
    [
        pair,
        lambda **options: pair(boundary="zero", **options),
        lambda **options: Scalogram(hop_length=16, **options),
    ],
)
def test_vmap_grad_and_jvp(build, learn):
    model, x, v = shake(build(learn=learn, **SMALL)), randn(3, 40), randn(3, 40)

    def loss(x):
        return model(x).square().sum()

    # The first call is under a transform, so what it caches must be fit for the later ones.
    per_signal = vmap(grad(loss))(x)
    (expected,) = torch.autograd.grad(loss(x.requires_grad_()), x)
    assert error(per_signal, expected) < 1e-12
    assert error(vmap(model, in_dims=1)(x.T), model(x)) < 1e-12
    assert error(jvp(loss, (x,), (v,))[1], (expected * v).sum()) < 1e-12
    assert error(jacrev(model)(x[0]) @ v[0], jvp(model, (x[0],), (v[0],))[1]) < 1e-12


@pytest.mark.parametrize("boundary", ["symmetric", "zero"])
def test_torch_func_over_parameters(boundary):
    models = [shake(pair(learn=BOTH, boundary=boundary, **SMALL).double()) for _ in range(2)]
    x = randn(3, 40)

    def loss(parameters, x):
        return functional_call(models[0], parameters, x).square().sum()

    parameters = dict(models[0].named_parameters())
    expected = torch.autograd.grad(loss(parameters, x), list(parameters.values()))
    per_signal = vmap(grad(loss), (None, 0))(parameters, x)
    assert max(map(error, (g.sum(0) for g in per_signal.values()), expected)) < 1e-10
    ensemble = vmap(loss, (0, None))(stack_module_state(models)[0], x)
    assert error(ensemble, torch.stack([model(x).square().sum() for model in models])) < 1e-12


TRACED = {
    "symmetric": lambda **o: pair(**BAND, **o),
    "real, full": lambda **o: pair(wavelet="dog", boundary="full", **SMALL, **o),
    "multirate": lambda **o: pair(MultirateCWT, boundary="periodic", **BAND, **o),
    "learned": lambda **o: shake(pair(learn=BOTH, **SMALL, **o)),
    "scalogram": lambda **o: Scalogram(hop_length=48, log=True, **BAND, **o),
    "relative floor": lambda **o: Scalogram(hop_length=8, dynamic_range=10, **SMALL, **o),
    "learned scalogram": lambda **o: shake(Scalogram(hop_length=8, learn=BOTH, **SMALL, **o)),
}


def agree(traced, model, x):
    x, results = x.requires_grad_(), []
    for function in traced, model:
        y = function(x)
        results.append((y, *torch.autograd.grad(y.sin().sum(), [x, *function.parameters()])))
    errors = list(map(error, *results))
    assert max(errors[:2]) < 1e-5
    assert max(errors) < 1e-3  # A parameter's gradient is a sum that mostly cancels.


@pytest.mark.parametrize("name", TRACED)
@slow_everywhere
def test_compile_as_one_graph(name):
    model = TRACED[name](signal_length=301)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    agree(compiled, model, torch.randn(2, 301))
    agree(compiled, shake(model), torch.randn(5, 301, dtype=torch.float64))


def test_compile_with_an_explicit_length():
    layer, x = MultirateCWT(signal_length=99, **SMALL), torch.randn(99)
    inverse = torch.compile(ICWT(layer), fullgraph=True, backend="eager")
    assert error(inverse(layer(x), length=99), x) < 2e-6


@pytest.mark.parametrize("name", ["symmetric", "scalogram"])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_compile_with_inductor(name):
    model = TRACED[name](signal_length=128)
    agree(torch.compile(model, fullgraph=True), model, torch.randn(2, 128))


@pytest.mark.slow
@pytest.mark.skipif(OLD_TORCH, reason="needs sizes that the compiler does not know")
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_inductor_trains_on_multirate_bands_of_unknown_size():
    model = pair(MultirateCWT, f_min=0.05, f_max=0.1)
    compiled = torch.compile(model, fullgraph=True)
    for length in 1000, 777:
        agree(compiled, model, torch.randn(2, length))


def test_two_compiled_layers_keep_their_own_filters():
    x = torch.randn(100)
    for top in 0.2, 0.3:
        layer = CWT(f_max=top, signal_length=100)
        assert error(torch.compile(layer, fullgraph=True, backend="eager")(x), layer(x)) < 1e-6


COMPILED = {
    **TRACED,
    "solved": lambda: pair(boundary="zero", **SMALL),
    "learned, solved": lambda: shake(pair(boundary="edge", learn=BOTH, compensate=False, **SMALL)),
    "learned, reflect": lambda: shake(pair(boundary="reflect", learn=BOTH, **SMALL)),
    "learned, full": lambda: shake(pair(boundary="full", learn="scales", causal=True, **SMALL)),
    "hop": lambda: CWT("ricker", hop_length=3, **SMALL),
}


@short_signals
@pytest.mark.parametrize("name", COMPILED)
@slow_everywhere
def test_one_graph_serves_every_length(name):
    model = COMPILED[name]()
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    # Older versions have to be told that the size of a multirate band may be unknown.
    unknown = {"capture_dynamic_output_shape_ops": OLD_TORCH}
    with torch._dynamo.config.patch(error_on_recompile=True, **unknown):
        for length in 100, 57, 64, 1001:
            agree(compiled, model, torch.randn(2, length))


@slow_everywhere
def test_layers_with_the_same_options_share_a_graph():
    counter, x = CompileCounterWithBackend("eager"), torch.randn(50)
    for _ in range(3):
        layer = shake(CWT(learn=BOTH, **SMALL))
        assert torch.equal(torch.compile(layer, fullgraph=True, backend=counter)(x), layer(x))
        gc.collect()
    assert counter.frame_count == 1


def test_complex_signals_compile():
    x = torch.randn(2, 60, dtype=torch.complex64)
    for layer in Scalogram(hop_length=4, negative_scales=True), Scalogram("dog", learn="scales"):
        agree(torch.compile(layer, fullgraph=True, backend="aot_eager"), layer, x)


@pytest.mark.parametrize(
    "layer",
    [
        CWT(signal_length=30, **SMALL),
        CWT("dog", boundary="full", learn="scales", **SMALL),
        CWT(boundary="zero", learn=BOTH, **SMALL),
        MultirateCWT(**SMALL),
        Scalogram(hop_length=4, learn=BOTH, **SMALL),
    ],
    ids=repr,
)
@slow_everywhere
def test_opcheck(layer):
    (operator, state), ops = operator_of(layer), torch.ops.torchcwt
    key, x = operator._key, torch.randn(2, 30, requires_grad=True)
    constants = [t.detach() for t in state]
    outputs = ops.analyse(x.detach(), constants, key, False, False)
    opcheck(ops.analyse, (x, state, key, False, bool(layer.learn)))
    opcheck(ops.analyse_adjoint, (outputs, x.detach(), constants, key, 30, False))
    if not isinstance(layer, Scalogram):
        y, columns = ops.invert(outputs, constants, key, 30, True), [c.shape[-1] for c in outputs]
        opcheck(ops.invert_adjoint, (y, outputs, y, constants, key, columns, True))
        opcheck(ops.invert, ([c.requires_grad_() for c in outputs], state, key, 30, True))


# The tracer warns that it takes the length for a constant, which is what this test is about.
@pytest.mark.filterwarnings("ignore:Converting a tensor to a Python:torch.jit.TracerWarning")
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_a_jit_trace_refuses_another_length(boundary):
    cwt, x = CWT(boundary=boundary, **SMALL), torch.randn(3, 64)
    cases = (cwt, x), (Scalogram(hop_length=8, boundary=boundary), x), (ICWT(cwt), cwt(x))
    for model, given in cases:
        traced = torch.jit.trace(model, given[:2], check_trace=False)
        assert error(traced(given), model(given)) < 1e-5
        for other in given[..., :-1], given.repeat_interleave(2, -1):
            with pytest.raises(RuntimeError):
                traced(other)


@pytest.mark.parametrize("name", TRACED)
@pytest.mark.parametrize("strict", [False, True])
@slow_everywhere
def test_export(name, strict):
    model, batch = TRACED[name](signal_length=301), {0: torch.export.Dim.DYNAMIC}
    dynamic = None if OLD_TORCH else [batch]
    program = torch.export.export(
        model, (torch.randn(2, 301),), dynamic_shapes=dynamic, strict=strict
    )
    agree(program.module(), model, torch.randn(2 if OLD_TORCH else 3, 301))


@pytest.mark.parametrize("per_row", [False, True])
@pytest.mark.parametrize("kind", [CWT, MultirateCWT])
@slow_everywhere
def test_estimating_the_noise_compiles_in_one_graph(kind, per_row):
    layer, shrinkage, inverse = pair(kind, **BAND)

    def denoise(x):
        c = layer(x)
        return inverse(shrinkage(c, shrinkage.estimate_noise(c, per_row=per_row)))

    x = torch.randn(2, 500, requires_grad=True)
    found = torch.compile(denoise, fullgraph=True, backend="aot_eager")(x)
    assert error(found, denoise(x)) < 1e-5


@pytest.mark.skipif(OLD_TORCH, reason="older releases lack the tag")
def test_the_operators_stay_out_of_cuda_graphs():
    names = [name for name in torch._C._dispatch_get_all_op_names() if "torchcwt::" in name]
    assert len(names) >= 7
    for name in names:
        operator = getattr(torch.ops.torchcwt, name.partition("::")[2]).default
        assert torch.Tag.cudagraph_unsafe in operator.tags
